# What to do about each alert is in docs/operations.md.
# Every shard reads the whole input, so figures about the input take the highest shard's, not the sum.
groups:
  - name: prebunk
    rules:
      - alert: PrebunkDown
        # The other alerts need a process to scrape, so this one stands in when none is left.
        expr: max by (job) (up{job=~"prebunk.*"}) == 0 or absent(up{job=~"prebunk.*"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No daemon can be scraped, so prebunks may not be going out.

      - alert: PrebunkShardsUnowned
        expr: |
          max by (job) (prebunk_shards)
            - (count by (job) (max by (job, shard) (prebunk_shard_owned)) or 0 * max by (job) (prebunk_shards))
            > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Shards that no process serves: {{ $value }}. Their users get no prebunks."

      - alert: PrebunkNotReady
        # Above all a Kafka outage: with no input to compare with, lag stays at 0.
        expr: prebunk_ready == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says why."

      - alert: PrebunkLoopStuck
        expr: prebunk_loop_silence_seconds > 30
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "The loop of {{ $labels.instance }} has made no progress for {{ $value | humanizeDuration }}."

      - alert: PrebunkLagging
        # More than a minute of input at the pace of the last five. With a pace of 0, any lag is too much.
        expr: |
          max by (job, shard) (prebunk_consumer_lag)
            > 60 * sum by (job, shard) (rate(prebunk_events_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} is {{ $value | humanize }} messages behind, so prebunks are late."

      - alert: PrebunkInputLost
        # A loss is found at a restart, maybe before the first scrape: hence the test for a new series.
        expr: |
          increase(prebunk_lost_messages_total[1h]) > 0
            or (prebunk_lost_messages_total > 0 unless prebunk_lost_messages_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: "Retention deleted input before shard {{ $labels.shard }} had read it."

      - alert: PrebunkInputReset
        expr: |
          increase(prebunk_input_resets_total[1h]) > 0
            or (prebunk_input_resets_total > 0 unless prebunk_input_resets_total offset 1h)
        labels: {severity: critical}
        annotations:
          summary: "Shard {{ $labels.shard }} found its input {{ $labels.cause }}, so events may be lost."

      - alert: PrebunkGuardsIgnored
        expr: |
          increase(prebunk_ignored_guards_total[1h]) > 0
            or (prebunk_ignored_guards_total > 0 unless prebunk_ignored_guards_total offset 1h)
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} ignored guard events that are dated before an opt-out."

      - alert: PrebunkPaused
        expr: max by (job) (prebunk_pause_age_seconds) > 3600
        labels: {severity: warning}
        annotations:
          summary: A pause has lasted for over an hour, and exposed users are waiting for their prebunks.

      - alert: PrebunkCatalogueRefused
        # A metric of `match`. A file that is written in place may be faulty for a moment.
        expr: prebunk_match_catalogue_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The catalogue of {{ $labels.instance }} is empty or faulty, so new reviews are not matched."

      - record: job:prebunk_dead_letters:ratio_rate5m
        expr: |
          max by (job) (
            sum by (job, shard) (rate(prebunk_dead_letters_total[5m]))
            / (
              sum by (job, shard) (rate(prebunk_events_total[5m]))
              + sum by (job, shard) (rate(prebunk_dead_letters_total{cause!="claim_limit"}[5m]))
              > 0
            )
          )

      - alert: PrebunkDeadLetters
        expr: job:prebunk_dead_letters:ratio_rate5m > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the input becomes dead letters."

      - alert: PrebunkNearlyAllDeadLetters
        expr: job:prebunk_dead_letters:ratio_rate5m >= 0.9
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the input becomes dead letters: the daemon is all but blind."

      - alert: PrebunkTicksOverrunning
        # A process's shards close their ticks side by side, so each one's time includes waiting for the others.
        expr: |
          rate(prebunk_tick_duration_seconds_sum[10m]) / rate(prebunk_tick_duration_seconds_count[10m])
            / prebunk_tick_length_seconds > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Closing a tick takes {{ $labels.instance }} {{ $value | humanizePercentage }} of --tick."

      - alert: PrebunkTransactionsFailing
        # One or two belong to any failover or broker restart.
        expr: increase(prebunk_failed_transactions_total[10m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "Transactions of {{ $labels.instance }} keep failing, and each failure costs a restore."

      - record: job:prebunk_load:mean
        expr: |
          sum by (job) (prebunk_load_mean * prebunk_guarded_users) / (sum by (job) (prebunk_guarded_users) > 0)

      - alert: PrebunkLoadRising
        # Below 1, the mean user carries less than one fresh prebunk, however steep the rise.
        expr: |
          avg_over_time(job:prebunk_load:mean[15m]) > 2 * avg_over_time(job:prebunk_load:mean[6h] offset 1h)
            and avg_over_time(job:prebunk_load:mean[15m]) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The mean load is {{ $value | humanize }}, over twice that of the hours before."

      - record: job:prebunk_volume:ratio_rate1d
        # `delayed` would have sent the exposed deliveries, and those scheduled ones that an exposure followed.
        expr: |
          sum by (job) (increase(prebunk_deliveries_total{reason!="early"}[1d]))
            / (
              sum by (job) (increase(prebunk_deliveries_total{reason="exposed"}[1d]))
              + sum by (job) (increase(prebunk_scheduled_exposed_total[1d]))
            )

      - alert: PrebunkPushesUsedUp
        # The price should make a window's pushes last until its end.
        expr: |
          max by (job) (avg_over_time(clamp_max(floor(prebunk_pushes_used / (prebunk_push_cap > 0)), 1)[30m:15s])) > 0.5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "A shard has had no push left for {{ $value | humanizePercentage }} of the last half hour."

      - alert: PrebunkPushPriceRising
        expr: |
          max by (job) (avg_over_time(prebunk_push_price[30m]))
            / max by (job) (avg_over_time(prebunk_push_price[1d] offset 1h) > 0) > 4
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "A push needs {{ $value | humanize }} times the priority that it needed in the day before."

      - alert: PrebunkVolumeOverBudget
        # `fit` aims at the budget itself, hence the tenth of slack. Prebunks come before their exposures, so
        # a new wave of claims is over any budget for a while.
        expr: |
          job:prebunk_volume:ratio_rate1d > 1.1 * max by (job) (prebunk_volume_budget)
            and sum by (job) (increase(prebunk_deliveries_total{reason="scheduled"}[1d])) >= 100
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "Users get {{ $value | humanize }} times the prebunks that exposures alone would bring."
