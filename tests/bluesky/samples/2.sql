PRAGMA application_id = 1346532203;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE accounts (
    user TEXT PRIMARY KEY, hops INTEGER,
    -- Their fetching: which time round it is, when it goes on (NULL if done), and how far it has got.
    round INTEGER DEFAULT 0, due REAL DEFAULT 0, failures INTEGER DEFAULT 0,
    server TEXT, page TEXT, pages INTEGER DEFAULT 0
) WITHOUT ROWID;
INSERT INTO "accounts" VALUES('did:plc:ana',0,0,0.0,0,NULL,NULL,0);
INSERT INTO "accounts" VALUES('did:plc:ben',1,0,0.0,0,NULL,NULL,0);
CREATE TABLE claims (
    claim TEXT PRIMARY KEY, post TEXT, listed INTEGER DEFAULT 0, retracted INTEGER DEFAULT 0
) WITHOUT ROWID;
INSERT INTO "claims" VALUES('masts',NULL,1,0);
CREATE TABLE deliveries (
    number INTEGER PRIMARY KEY, user TEXT, claim TEXT, id TEXT, time INTEGER, language TEXT, UNIQUE (user, claim)
);
INSERT INTO "deliveries" VALUES(1,'did:plc:ana','masts','5b0e',1767225600000000,NULL);
CREATE TABLE facts (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
INSERT INTO "facts" VALUES('chosen_at',1767225600000000);
INSERT INTO "facts" VALUES('cursor',3);
INSERT INTO "facts" VALUES('feed','at://did:plc:team/app.bsky.feed.generator/prebunks');
INSERT INTO "facts" VALUES('horizon',2);
INSERT INTO "facts" VALUES('left_at',1767225600000000);
CREATE TABLE follows (
    user TEXT, key TEXT, followee TEXT, round INTEGER, PRIMARY KEY (user, key)
) WITHOUT ROWID;
INSERT INTO "follows" VALUES('did:plc:ana','ben','did:plc:ben',0);
CREATE TABLE likes (user TEXT, key TEXT, PRIMARY KEY (user, key)) WITHOUT ROWID;
INSERT INTO "likes" VALUES('did:plc:ana','like');
CREATE TABLE offsets (topic TEXT, part INTEGER, next INTEGER, PRIMARY KEY (topic, part)) WITHOUT ROWID;
INSERT INTO "offsets" VALUES('prebunks',0,1);
CREATE TABLE opt_ins (user TEXT PRIMARY KEY, time INTEGER) WITHOUT ROWID;
INSERT INTO "opt_ins" VALUES('did:plc:ana',1767225600000000);
CREATE TABLE outbox (number INTEGER PRIMARY KEY, key BLOB, value BLOB);
INSERT INTO "outbox" VALUES(1,X'6469643A706C633A62656E',X'7B2275736572223A226469643A706C633A62656E222C22636C61696D223A226D61737473222C2274696D65223A22323032362D30312D30315430303A30303A30305A227D');
CREATE TABLE posts (post BLOB, claim TEXT, time INTEGER, PRIMARY KEY (post, claim)) WITHOUT ROWID;
INSERT INTO "posts" VALUES(X'0B1D0A60167584188B99719D2E635C92','masts',1767225600000000);
CREATE TABLE shares (user TEXT, claim TEXT, time INTEGER, latest INTEGER, UNIQUE (user, claim));
INSERT INTO "shares" VALUES('did:plc:ben','masts',1767225600000000,1767225600000000);
CREATE TABLE versions (claim TEXT, language TEXT, post TEXT, PRIMARY KEY (claim, language)) WITHOUT ROWID;
CREATE INDEX waiting ON accounts (hops, due) WHERE due IS NOT NULL;
CREATE INDEX followers ON follows (followee, user);
COMMIT;
