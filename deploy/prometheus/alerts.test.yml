# promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [alerts.yml]
evaluation_interval: 30s

tests:
  - name: down only when the last process is
    interval: 1m
    input_series:
      - {series: 'up{job="prebunk", instance="a"}', values: 1 0x10}
      - {series: 'up{job="prebunk", instance="b"}', values: 1x5 0x5}
    alert_rule_test:
      - {alertname: PrebunkDown, eval_time: 5m}
      - alertname: PrebunkDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: prebunk, severity: critical}
            exp_annotations: &down
              summary: No daemon can be scraped, so prebunks may not be going out.

  - name: down when discovery finds no process
    interval: 1m
    input_series:
      - {series: 'up{job="other", instance="a"}', values: 1x5}
    alert_rule_test:
      - alertname: PrebunkDown
        eval_time: 2m
        exp_alerts: [{exp_labels: {severity: critical}, exp_annotations: *down}]

  - name: a failover is no alert, a shard left behind is, and so are all of them
    interval: 1m
    input_series:
      - {series: 'prebunk_shards{job="prebunk", instance="a"}', values: 2x20}
      - {series: 'prebunk_shard_owned{job="prebunk", instance="a", shard="0"}', values: 1x14 stale}
      - {series: 'prebunk_shard_owned{job="prebunk", instance="b", shard="1"}', values: 1 1 stale}
      - {series: 'prebunk_shard_owned{job="prebunk", instance="a", shard="1"}', values: _x3 1x5 stale}
      # A paused process still believes that it owns shard 0.
      - {series: 'prebunk_shard_owned{job="prebunk", instance="c", shard="0"}', values: 1x14 stale}
    alert_rule_test:
      - {alertname: PrebunkShardsUnowned, eval_time: 2m30s}
      - {alertname: PrebunkShardsUnowned, eval_time: 6m}
      - alertname: PrebunkShardsUnowned
        eval_time: 13m
        exp_alerts:
          - exp_labels: {job: prebunk, severity: critical}
            exp_annotations: {summary: "Shards that no process serves: 1. Their users get no prebunks."}
      - alertname: PrebunkShardsUnowned
        eval_time: 18m
        exp_alerts:
          - exp_labels: {job: prebunk, severity: critical}
            exp_annotations: {summary: "Shards that no process serves: 2. Their users get no prebunks."}

  - name: a start is no alert, an outage is
    interval: 1m
    input_series:
      - {series: 'prebunk_ready{instance="a"}', values: 0 0 1 1 0x5}
    alert_rule_test:
      - {alertname: PrebunkNotReady, eval_time: 3m}
      - alertname: PrebunkNotReady
        eval_time: 8m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: a is not ready. Its /readyz says why.}

  - name: a stuck loop
    interval: 15s
    input_series:
      - {series: 'prebunk_loop_silence_seconds{job="prebunk", instance="a"}', values: 0+15x8}
      - {series: 'prebunk_loop_silence_seconds{job="prebunk", instance="b"}', values: 0.1x8}
    alert_rule_test:
      - {alertname: PrebunkLoopStuck, eval_time: 30s}
      - alertname: PrebunkLoopStuck
        eval_time: 90s
        exp_alerts:
          - exp_labels: {job: prebunk, instance: a, severity: critical}
            exp_annotations: {summary: The loop of a has made no progress for 1m 30s.}

  - name: the same lag is a moment for a fast shard and minutes for a slow one
    interval: 1m
    input_series:
      - {series: 'prebunk_consumer_lag{job="prebunk", shard="0"}', values: 5000x12}
      - {series: 'prebunk_consumer_lag{job="prebunk", shard="1"}', values: 5000x12}
      - {series: 'prebunk_consumer_lag{job="prebunk", shard="2"}', values: 0x12}
      - {series: 'prebunk_events_total{job="prebunk", shard="0", type="share"}', values: 0+600000x12}
      - {series: 'prebunk_events_total{job="prebunk", shard="1", type="share"}', values: 0+1000x12}
      - {series: 'prebunk_events_total{job="prebunk", shard="2", type="share"}', values: 0x12}
    alert_rule_test:
      - alertname: PrebunkLagging
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: prebunk, shard: "1", severity: warning}
            exp_annotations: {summary: "Shard 1 is 5k messages behind, so prebunks are late."}

  - name: lost input alerts for an hour, also when it came before the first scrape
    interval: 1m
    input_series:
      - {series: 'prebunk_lost_messages_total{job="prebunk", shard="0"}', values: 0x70 40x80}
      - {series: 'prebunk_lost_messages_total{job="prebunk", shard="1"}', values: 7x150}
    alert_rule_test:
      - alertname: PrebunkInputLost
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: prebunk, shard: "1", severity: critical}
            exp_annotations: {summary: Retention deleted input before shard 1 had read it.}
      - alertname: PrebunkInputLost
        eval_time: 75m
        exp_alerts:
          - exp_labels: {job: prebunk, shard: "0", severity: critical}
            exp_annotations: {summary: Retention deleted input before shard 0 had read it.}
      - {alertname: PrebunkInputLost, eval_time: 140m}

  - name: a reset input alerts for an hour, and so do the old guards that follow it
    interval: 1m
    input_series:
      - {series: 'prebunk_input_resets_total{shard="0", cause="recreated"}', values: 1x150}
      - {series: 'prebunk_input_resets_total{shard="0", cause="truncated"}', values: 0x70 1x80}
      - {series: 'prebunk_ignored_guards_total{shard="0"}', values: 0x70 3x80}
    alert_rule_test:
      - alertname: PrebunkInputReset
        eval_time: 1m
        exp_alerts:
          - exp_labels: {shard: "0", cause: recreated, severity: critical}
            exp_annotations: {summary: "Shard 0 found its input recreated, so events may be lost."}
      - alertname: PrebunkInputReset
        eval_time: 75m
        exp_alerts:
          - exp_labels: {shard: "0", cause: truncated, severity: critical}
            exp_annotations: {summary: "Shard 0 found its input truncated, so events may be lost."}
      - {alertname: PrebunkInputReset, eval_time: 140m}
      - {alertname: PrebunkGuardsIgnored, eval_time: 1m}
      - alertname: PrebunkGuardsIgnored
        eval_time: 75m
        exp_alerts:
          - exp_labels: {shard: "0", severity: warning}
            exp_annotations: {summary: Shard 0 ignored guard events that are dated before an opt-out.}

  - name: a short pause is no alert, a forgotten one is, until the resume
    interval: 1m
    input_series:
      - {series: 'prebunk_pause_age_seconds{job="prebunk", shard="0"}', values: 0+60x90 0x10}
    alert_rule_test:
      - {alertname: PrebunkPaused, eval_time: 50m}
      - alertname: PrebunkPaused
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: prebunk, severity: warning}
            exp_annotations:
              summary: A pause has lasted for over an hour, and exposed users are waiting for their prebunks.
      - {alertname: PrebunkPaused, eval_time: 95m}

  - name: some dead letters warn, nearly all are critical, and an idle stream is neither
    interval: 1m
    input_series:
      - {series: 'prebunk_events_total{job="some", shard="0", type="share"}', values: 0+95x15}
      - {series: 'prebunk_dead_letters_total{job="some", shard="0", cause="unreadable"}', values: 0+5x15}
      - {series: 'prebunk_events_total{job="all", shard="0", type="share"}', values: 0x15}
      - {series: 'prebunk_dead_letters_total{job="all", shard="0", cause="unreadable"}', values: 0+50x15}
      - {series: 'prebunk_events_total{job="idle", shard="0", type="share"}', values: 9x15}
      - {series: 'prebunk_dead_letters_total{job="idle", shard="0", cause="unreadable"}', values: 9x15}
    alert_rule_test:
      - alertname: PrebunkNearlyAllDeadLetters
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: all, severity: critical}
            exp_annotations: &blind
              summary: "100% of the input becomes dead letters: the daemon is all but blind."
      - alertname: PrebunkDeadLetters
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: some, severity: warning}
            exp_annotations: {summary: 5% of the input becomes dead letters.}
          - exp_labels: {job: all, severity: warning}
            exp_annotations: {summary: 100% of the input becomes dead letters.}

  - name: shares over the claim limit are among the events, and count once
    interval: 1m
    input_series:
      - {series: 'prebunk_events_total{job="prebunk", shard="0", type="share"}', values: 0+50x5}
      - {series: 'prebunk_dead_letters_total{job="prebunk", shard="0", cause="unreadable"}', values: 0x5}
      - {series: 'prebunk_dead_letters_total{job="prebunk", shard="0", cause="claim_limit"}', values: 0+50x5}
    alert_rule_test:
      - alertname: PrebunkNearlyAllDeadLetters
        eval_time: 5m
        exp_alerts: [{exp_labels: {job: prebunk, severity: critical}, exp_annotations: *blind}]

  - name: two shards may each take half a tick, and one may not take all of it
    interval: 1m
    input_series:
      - {series: 'prebunk_tick_length_seconds{instance="a"}', values: 60x10}
      - {series: 'prebunk_tick_duration_seconds_sum{instance="a"}', values: 0+60x10}
      - {series: 'prebunk_tick_duration_seconds_count{instance="a"}', values: 0+2x10}
      - {series: 'prebunk_shard_owned{instance="a", shard="0"}', values: 1x10}
      - {series: 'prebunk_shard_owned{instance="a", shard="1"}', values: 1x10}
      - {series: 'prebunk_tick_length_seconds{instance="b"}', values: 60x10}
      - {series: 'prebunk_tick_duration_seconds_sum{instance="b"}', values: 0+60x10}
      - {series: 'prebunk_tick_duration_seconds_count{instance="b"}', values: 0+1x10}
      - {series: 'prebunk_shard_owned{instance="b", shard="2"}', values: 1x10}
    alert_rule_test:
      - alertname: PrebunkTicksOverrunning
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: b, severity: warning}
            exp_annotations: {summary: Closing a tick takes b 100% of --tick.}

  - name: one failed transaction is a failover, many are a fault
    interval: 1m
    input_series:
      - {series: 'prebunk_failed_transactions_total{instance="a"}', values: 0x4 1x5}
      - {series: 'prebunk_failed_transactions_total{instance="b"}', values: 0+2x10}
    alert_rule_test:
      - alertname: PrebunkTransactionsFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: b, severity: warning}
            exp_annotations: {summary: "Transactions of b keep failing, and each failure costs a restore."}

  - name: load that triples alerts, unless it is still slight; load that is always high does not
    interval: 1m
    input_series:
      - {series: 'prebunk_load_mean{job="rising", shard="0"}', values: 1x120 4x50}
      - {series: 'prebunk_guarded_users{job="rising", shard="0"}', values: 200x171}
      - {series: 'prebunk_load_mean{job="rising", shard="1"}', values: 1x171}
      - {series: 'prebunk_guarded_users{job="rising", shard="1"}', values: 100x171}
      - {series: 'prebunk_load_mean{job="slight", shard="0"}', values: 0.1x120 0.3x50}
      - {series: 'prebunk_guarded_users{job="slight", shard="0"}', values: 100x171}
      - {series: 'prebunk_load_mean{job="high", shard="0"}', values: 5x171}
      - {series: 'prebunk_guarded_users{job="high", shard="0"}', values: 100x171}
    alert_rule_test:
      - {alertname: PrebunkLoadRising, eval_time: 120m}
      - alertname: PrebunkLoadRising
        eval_time: 160m
        exp_alerts:
          - exp_labels: {job: rising, severity: warning}
            exp_annotations: {summary: "The mean load is 3, over twice that of the hours before."}

  - name: a cap that is mostly used up alerts, and so does a rising price
    interval: 1m
    input_series:
      - {series: 'prebunk_push_cap{job="full", shard="0"}', values: 100x240}
      - {series: 'prebunk_pushes_used{job="full", shard="0"}', values: 50x120 100x120}
      - {series: 'prebunk_push_price{job="full", shard="0"}', values: 10x180 80x60}
      - {series: 'prebunk_push_cap{job="paced", shard="0"}', values: 100x240}
      - {series: 'prebunk_pushes_used{job="paced", shard="0"}', values: 99x240}
      - {series: 'prebunk_push_price{job="paced", shard="0"}', values: 10x180 20x60}
      - {series: 'prebunk_push_cap{job="uncapped", shard="0"}', values: 0x240}
      - {series: 'prebunk_pushes_used{job="uncapped", shard="0"}', values: 0x240}
      - {series: 'prebunk_push_price{job="uncapped", shard="0"}', values: 0x240}
    alert_rule_test:
      - {alertname: PrebunkPushesUsedUp, eval_time: 140m}
      - {alertname: PrebunkPushPriceRising, eval_time: 200m}
      - alertname: PrebunkPushesUsedUp
        eval_time: 200m
        exp_alerts:
          - exp_labels: {job: full, severity: warning}
            exp_annotations: {summary: A shard has had no push left for 100% of the last half hour.}
      - alertname: PrebunkPushPriceRising
        eval_time: 235m
        exp_alerts:
          - exp_labels: {job: full, severity: warning}
            exp_annotations: {summary: A push needs 8 times the priority that it needed in the day before.}

  - name: volume that stays over its own budget alerts, unless it is a handful of prebunks
    interval: 5m
    input_series:
      - {series: 'prebunk_volume_budget{job="over"}', values: 1.5x100}
      - {series: 'prebunk_deliveries_total{job="over", reason="exposed"}', values: 0+10x100}
      - {series: 'prebunk_deliveries_total{job="over", reason="scheduled"}', values: 0+30x100}
      - {series: 'prebunk_scheduled_exposed_total{job="over"}', values: 0+5x100}
      - {series: 'prebunk_volume_budget{job="within"}', values: 1.5x100}
      - {series: 'prebunk_deliveries_total{job="within", reason="exposed"}', values: 0+10x100}
      - {series: 'prebunk_deliveries_total{job="within", reason="scheduled"}', values: 0+30x100}
      - {series: 'prebunk_scheduled_exposed_total{job="within"}', values: 0+25x100}
      - {series: 'prebunk_volume_budget{job="generous"}', values: 3x100}
      - {series: 'prebunk_deliveries_total{job="generous", reason="exposed"}', values: 0+10x100}
      - {series: 'prebunk_deliveries_total{job="generous", reason="scheduled"}', values: 0+30x100}
      - {series: 'prebunk_scheduled_exposed_total{job="generous"}', values: 0+5x100}
      - {series: 'prebunk_volume_budget{job="slight"}', values: 1.5x100}
      - {series: 'prebunk_deliveries_total{job="slight", reason="exposed"}', values: 0+0.1x100}
      - {series: 'prebunk_deliveries_total{job="slight", reason="scheduled"}', values: 0+0.3x100}
      - {series: 'prebunk_scheduled_exposed_total{job="slight"}', values: 0+0.05x100}
    alert_rule_test:
      - {alertname: PrebunkVolumeOverBudget, eval_time: 5h}
      - alertname: PrebunkVolumeOverBudget
        eval_time: 8h
        exp_alerts:
          - exp_labels: {job: over, severity: warning}
            exp_annotations: {summary: Users get 2.667 times the prebunks that exposures alone would bring.}

  - name: a catalogue that stays refused alerts until it is mended, and a brief fault does not
    interval: 1m
    input_series:
      - {series: 'prebunk_match_catalogue_refused{job="match", instance="a"}', values: 0 1x8 0x5}
      - {series: 'prebunk_match_catalogue_refused{job="match", instance="b"}', values: 0x5 1x2 0x5}
    alert_rule_test:
      - {alertname: PrebunkCatalogueRefused, eval_time: 5m}
      - alertname: PrebunkCatalogueRefused
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: match, instance: a, severity: warning}
            exp_annotations:
              summary: The catalogue of a is empty or faulty, so new reviews are not matched.
      - {alertname: PrebunkCatalogueRefused, eval_time: 11m}
