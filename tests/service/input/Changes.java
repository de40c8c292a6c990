import io.debezium.data.Envelope;
import io.debezium.time.MicroTimestamp;
import io.debezium.transforms.ExtractNewRecordState;
import java.time.Instant;
import java.util.*;
import org.apache.kafka.connect.data.*;
import org.apache.kafka.connect.json.JsonConverter;
import org.apache.kafka.connect.source.SourceRecord;

/**
 * Makes messages with Debezium's and Kafka Connect's own classes.
 *
 * Reads lines of "FORM OP TABLE FIRST SECOND ROW_SECONDS CHANGE_SECONDS", and writes each message's key
 * and value with a tab between. A deletion is followed by its tombstone, as a connector would send it.
 */
public class Changes {
    public static void main(String[] arguments) {
        for (Scanner input = new Scanner(System.in); input.hasNextLine(); ) {
            String[] words = input.nextLine().split(" ");
            String form = words[0], table = words[2];
            String[] columns = table.equals("follows")
                ? new String[] {"follower_id", "followee_id"} : new String[] {"user_id", "claim_id"};
            Schema rowSchema = SchemaBuilder.struct().optional().name(table + ".Value")
                .field(columns[0], Schema.STRING_SCHEMA).field(columns[1], Schema.STRING_SCHEMA)
                .field("created_at", form.equals("row") ? Timestamp.SCHEMA : MicroTimestamp.schema()).build();
            long created = Long.parseLong(words[5]);
            Struct row = new Struct(rowSchema).put(columns[0], words[3]).put(columns[1], words[4])
                .put("created_at", form.equals("row") ? (Object) new java.util.Date(created * 1000) : created * 1000000);
            Schema keySchema = SchemaBuilder.struct().field(columns[0], Schema.STRING_SCHEMA).build();
            Struct key = new Struct(keySchema).put(columns[0], words[3]);

            Instant changed = Instant.ofEpochSecond(Long.parseLong(words[6]));
            Schema sourceSchema = SchemaBuilder.struct().field("ts_ms", Schema.INT64_SCHEMA).build();
            Struct source = new Struct(sourceSchema).put("ts_ms", changed.toEpochMilli());
            Envelope envelope = Envelope.defineSchema().withName(table + ".Envelope")
                .withRecord(rowSchema).withSource(sourceSchema).build();
            Struct value = switch (words[1]) {
                case "d" -> envelope.delete(row, source, changed);
                case "r" -> envelope.read(row, source, changed);
                default -> envelope.create(row, source, changed);
            };
            if (form.equals("row")) value = row;
            SourceRecord record = new SourceRecord(null, null, table, keySchema, key, value.schema(), value);
            if (form.equals("flattened")) {
                var flatten = new ExtractNewRecordState<SourceRecord>();
                flatten.configure(Map.of("delete.tombstone.handling.mode", "rewrite", "add.fields", "op,source.ts_ms"));
                record = flatten.apply(record);
            }
            var converter = new JsonConverter();
            converter.configure(Map.of("schemas.enable", !form.equals("schemaless")), false);
            String keyText = new String(converter.fromConnectData(table, keySchema, key));
            System.out.println(keyText + "\t" + new String(converter.fromConnectData(table, record.valueSchema(), record.value())));
            if (words[1].equals("d")) System.out.println(keyText + "\t");
        }
    }
}
