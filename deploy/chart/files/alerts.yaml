# The one source of the alerts: Prometheus loads it as it is, and the chart wraps it.
# The chart replaces the job selector with its release's, and a number marked "# threshold"
# with prometheusRule.overrides.<alert>.threshold.
groups:
  - name: stream-ranker
    rules:
      # Healthy debt is bounded, but the bound grows with a query's size. So this asks for more
      # than the largest query reaches, and for growth that outlasts the window of one peak.
      - alert: StreamRankerExposureDebtGrowing
        expr: |
          max by (namespace, job) (max_over_time(stream_ranker_query_exposure_debt{job="stream-ranker"}[10m]))
            > 30 # threshold
          and
          max by (namespace, job) (max_over_time(stream_ranker_query_exposure_debt{job="stream-ranker"}[10m]))
            > max by (namespace, job) (max_over_time(stream_ranker_query_exposure_debt{job="stream-ranker"}[10m] offset 10m))
        for: 20m
        labels:
          severity: warning
        annotations:
          summary: Delivered exposure is moving away from the plan.
          description: The worst query is off its plan by the exposure of {{ $value | printf "%.0f" }} rankings, and rising.
          runbook: docs/monitoring.md#streamrankerexposuredebtgrowing

      # Compares the lowest lag of two windows, so a burst that drains does not count.
      - alert: StreamRankerLagGrowing
        expr: |
          min_over_time(sum by (namespace, job) (stream_ranker_consumer_lag{job="stream-ranker"})[5m:1m])
            > 1000 # threshold
          and
          min_over_time(sum by (namespace, job) (stream_ranker_consumer_lag{job="stream-ranker"})[5m:1m])
            > min_over_time(sum by (namespace, job) (stream_ranker_consumer_lag{job="stream-ranker"})[5m:1m] offset 5m)
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Input arrives faster than the workers process it.
          description: At least {{ $value | humanize }} records are waiting, and the number keeps rising.
          runbook: docs/monitoring.md#streamrankerlaggrowing

      # Transaction markers can leave a quiet partition with a lag of a few offsets.
      - alert: StreamRankerNoProgress
        expr: |
          max by (namespace, job, instance) (stream_ranker_consumer_lag{job="stream-ranker"})
            > 20 # threshold
          and on (namespace, job, instance)
          rate(stream_ranker_transactions_total{job="stream-ranker", result="committed"}[3m]) == 0
          unless on (namespace, job, instance)
          stream_ranker_restoring_partitions{job="stream-ranker"} > 0
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: A worker has input waiting and commits nothing.
          description: "{{ $labels.instance }} commits nothing, with {{ $value | humanize }} records waiting on one partition."
          runbook: docs/monitoring.md#streamrankernoprogress

      - alert: StreamRankerDown
        expr: |
          count by (namespace, job) (up{job="stream-ranker"})
          unless on (namespace, job)
          (stream_ranker_ready{job="stream-ranker"} == 1 or stream_ranker_restoring_partitions{job="stream-ranker"} > 0)
          or absent(up{job="stream-ranker"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No worker is serving.
          description: No worker of {{ $labels.job }} is ready or restoring, so impressions get no rankings.
          runbook: docs/monitoring.md#streamrankerdown

      # Starts from up, so that a crash loop counts whether or not a scrape catches the process.
      - alert: StreamRankerWorkerNotReady
        expr: |
          up{job="stream-ranker"}
          unless on (namespace, job, instance)
          (stream_ranker_ready{job="stream-ranker"} == 1 or stream_ranker_restoring_partitions{job="stream-ranker"} > 0)
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A worker is down or cannot join its group.
          description: "{{ $labels.instance }} is neither ready nor restoring."
          runbook: docs/monitoring.md#streamrankerworkernotready

      - alert: StreamRankerDeadLetters
        expr: |
          sum by (namespace, job, reason) (increase(stream_ranker_dead_letters_total{job="stream-ranker"}[15m]))
            > 0 # threshold
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: Invalid records are going to the dead-letter topic.
          description: About {{ $value | printf "%.0f" }} records were refused as {{ $labels.reason }} in 15 minutes.
          runbook: docs/monitoring.md#streamrankerdeadletters

      # The long wait leaves time to load relevance after a first start.
      - alert: StreamRankerUnknownQueries
        expr: |
          sum by (namespace, job) (rate(stream_ranker_impressions_total{job="stream-ranker", status="unknown_query"}[5m]))
            / sum by (namespace, job) (rate(stream_ranker_impressions_total{job="stream-ranker"}[5m]))
            > 0.5 # threshold
          and
          sum by (namespace, job) (rate(stream_ranker_impressions_total{job="stream-ranker"}[5m])) > 0.1
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: Many impressions are for queries with no relevance.
          description: "{{ $value | humanizePercentage }} of impressions get no fair ranking."
          runbook: docs/monitoring.md#streamrankerunknownqueries

      # A rebalance or a broker restart aborts a few, for less time than this waits.
      - alert: StreamRankerTransactionsAborting
        expr: |
          sum by (namespace, job, instance) (increase(stream_ranker_transactions_total{job="stream-ranker", result="aborted"}[5m]))
            > 2 # threshold
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A worker keeps aborting transactions.
          description: '{{ $labels.instance }} aborted about {{ $value | printf "%.0f" }} transactions in 5 minutes.'
          runbook: docs/monitoring.md#streamrankertransactionsaborting

      - alert: StreamRankerSlowRestore
        expr: |
          stream_ranker_restoring_partitions{job="stream-ranker"} > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A worker is slow to restore its state.
          description: "{{ $labels.instance }} is still restoring {{ $value }} partitions, whose impressions wait."
          runbook: docs/monitoring.md#streamrankerslowrestore

      # Expiry is mostly found at a start, before the first scrape, where increase() is blind.
      - alert: StreamRankerInputExpired
        expr: |
          increase(stream_ranker_expired_offsets_total{job="stream-ranker"}[30m]) > 0
          or
          stream_ranker_expired_offsets_total{job="stream-ranker"} > 0
            and on (namespace, job, instance) time() - process_start_time_seconds{job="stream-ranker"} < 1800
        labels:
          severity: critical
        annotations:
          summary: Kafka deleted input before it was processed.
          description: "{{ $labels.instance }} found records of {{ $labels.topic }} gone, and went on from the oldest left."
          runbook: docs/monitoring.md#streamrankerinputexpired

      # A stalled worker exits and comes back ready, which would restart the wait of a plain test.
      - alert: StreamRankerStalled
        expr: |
          max by (namespace, job, instance) (avg_over_time(stream_ranker_stalled{job="stream-ranker"}[5m]))
            > 0.4 # threshold
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: A worker keeps stalling.
          description: "{{ $labels.instance }} had work waiting and committed nothing for {{ $value | humanizePercentage }} of the last 5 minutes."
          runbook: docs/monitoring.md#streamrankerstalled

      - alert: StreamRankerRepliesLost
        expr: |
          sum by (namespace, job, result) (rate(stream_ranker_replies_total{job="stream-ranker", result!="sent"}[5m]))
            / ignoring (result) group_left sum by (namespace, job) (rate(stream_ranker_replies_total{job="stream-ranker"}[5m]))
            > 0.01 # threshold
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Callers are not getting their replies.
          description: "{{ $value | humanizePercentage }} of replies end as {{ $labels.result }}."
          runbook: docs/monitoring.md#streamrankerreplieslost

      # A restart expires its backlog at once, which leaves the window before this has waited.
      - alert: StreamRankerImpressionsExpiring
        expr: |
          sum by (namespace, job) (rate(stream_ranker_impressions_total{job="stream-ranker", status="expired"}[5m]))
            / sum by (namespace, job) (rate(stream_ranker_impressions_total{job="stream-ranker"}[5m]))
            > 0.05 # threshold
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Impressions are past their deadline when their turn comes.
          description: "{{ $value | humanizePercentage }} of impressions expire, and get no fair ranking."
          runbook: docs/monitoring.md#streamrankerimpressionsexpiring

      - alert: StreamRankerLowGainKept
        expr: |
          sum by (namespace, job) (rate(stream_ranker_gain_kept_bucket{job="stream-ranker", le="0.5"}[15m]))
            / sum by (namespace, job) (rate(stream_ranker_gain_kept_count{job="stream-ranker"}[15m]))
            > 0.25 # threshold
          and
          sum by (namespace, job) (increase(stream_ranker_gain_kept_count{job="stream-ranker"}[15m])) >= 100
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Many queries are ranked little better than by a shuffle.
          description: "{{ $value | humanizePercentage }} of queries keep no more than half of what sorting gains."
          runbook: docs/monitoring.md#streamrankerlowgainkept

      # A small provider's share is mostly chance, so this asks for a target of 100 views at rank 1.
      - alert: StreamRankerProviderShort
        expr: |
          1 - sum by (namespace, job, provider) (increase(stream_ranker_provider_delivered_exposure_total{job="stream-ranker", provider!=""}[1h]))
            / (sum by (namespace, job, provider) (increase(stream_ranker_provider_target_exposure_total{job="stream-ranker", provider!=""}[1h])) >= 100)
            > 0.2 # threshold
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: A provider gets much less exposure than its target.
          description: "{{ $labels.provider }} is {{ $value | humanizePercentage }} short of its target over the last hour."
          runbook: docs/monitoring.md#streamrankerprovidershort

      - alert: StreamRankerRegistryUnavailable
        expr: |
          stream_ranker_schema_registry_waiting{job="stream-ranker"} == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: A worker is waiting for the schema registry.
          description: "{{ $labels.instance }} cannot get a schema, and the records that need it wait."
          runbook: docs/monitoring.md#streamrankerregistryunavailable

      - alert: StreamRankerWarnings
        expr: |
          sum by (namespace, job, reason) (increase(stream_ranker_warnings_total{job="stream-ranker"}[15m]))
            > 0 # threshold
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: Messages are ranked, but a part of them is passed over.
          description: About {{ $value | printf "%.0f" }} messages got the warning {{ $labels.reason }} in 15 minutes.
          runbook: docs/monitoring.md#streamrankerwarnings

      # The backlog of a restart leaves the window before this has waited.
      - alert: StreamRankerOverloaded
        expr: |
          avg_over_time(stream_ranker_overloaded{job="stream-ranker"}[5m])
            > 0.1 # threshold
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A worker sheds requests that it has no time for.
          description: "{{ $labels.instance }} was overloaded for {{ $value | humanizePercentage }} of the last 5 minutes."
          runbook: docs/monitoring.md#streamrankeroverloaded

      - alert: StreamRankerThrottled
        expr: |
          rate(stream_ranker_throttled_seconds_total{job="stream-ranker"}[5m])
            > 0.1 # threshold
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A Kafka quota holds a worker back.
          description: The brokers delay {{ $labels.instance }} by {{ $value | printf "%.1f" }} seconds in each second.
          runbook: docs/monitoring.md#streamrankerthrottled

      # An upgrade that brings no new ACLs is healthy, so this is only a notice.
      - alert: StreamRankerFeatureOff
        expr: |
          max by (namespace, job, feature) (stream_ranker_feature_off{job="stream-ranker"}) == 1
        for: 15m
        labels:
          severity: info
        annotations:
          summary: Workers may not use an optional topic.
          description: The feature {{ $labels.feature }} is off, because its topic is forbidden or missing.
          runbook: docs/monitoring.md#streamrankerfeatureoff

      - alert: StreamRankerMarketStale
        expr: |
          stream_ranker_market_age_seconds{job="stream-ranker"}
            > 15 # threshold
          unless on (namespace, job, instance)
          stream_ranker_feature_off{job="stream-ranker", feature="market"} == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A worker does not hear what providers are owed elsewhere.
          description: "A part of the market is {{ $value | humanizeDuration }} old on {{ $labels.instance }}."
          runbook: docs/monitoring.md#streamrankermarketstale

      - alert: StreamRankerRulesUnreadable
        expr: |
          stream_ranker_rules_unreadable{job="stream-ranker"} == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: A worker cannot read the latest rules.
          description: "{{ $labels.instance }} keeps the last version that it could read."
          runbook: docs/monitoring.md#streamrankerrulesunreadable

      - alert: StreamRankerRulesStale
        expr: |
          stream_ranker_rules_age_seconds{job="stream-ranker"}
            > 60 # threshold
          unless on (namespace, job, instance)
          stream_ranker_feature_off{job="stream-ranker", feature="rules"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: New rules or a pause would not reach a worker.
          description: "{{ $labels.instance }} has not heard from the control topic for {{ $value | humanizeDuration }}."
          runbook: docs/monitoring.md#streamrankerrulesstale

      - alert: StreamRankerPaused
        expr: |
          max by (namespace, job) (stream_ranker_paused{job="stream-ranker"}) == 1
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: Fair ranking has been paused for an hour.
          description: Every impression of {{ $labels.job }} is answered by plain sorting.
          runbook: docs/monitoring.md#streamrankerpaused

      # Workers also differ during a rollout, for less time than this waits.
      - alert: StreamRankerWorkersDisagree
        expr: |
          count by (namespace, job) (count by (namespace, job, digest) (stream_ranker_policy_info{job="stream-ranker"})) > 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Workers rank by different policies.
          description: The workers of {{ $labels.job }} have {{ $value }} different policies.
          runbook: docs/monitoring.md#streamrankerworkersdisagree

      # With little exposure a share is mostly chance.
      - alert: StreamRankerShareOutOfReach
        expr: |
          1 - sum by (namespace, job, group) (increase(stream_ranker_group_exposure_total{job="stream-ranker"}[15m]))
            / ignoring (group) group_left () (sum by (namespace, job) (increase(stream_ranker_exposure_total{job="stream-ranker"}[15m])) >= 1000)
            / max by (namespace, job, group) (stream_ranker_group_wanted_share{job="stream-ranker"})
            > 0.05 # threshold
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: A group gets less than its minimum share.
          description: "{{ $labels.group }} is {{ $value | humanizePercentage }} short of its minimum share."
          runbook: docs/monitoring.md#streamrankershareoutofreach

      # The rest watch the gateway. Where there is none, they have no series and stay quiet.
      - alert: StreamRankerFallbacks
        expr: |
          sum by (namespace, job) (rate(stream_ranker_gateway_answers_total{job="stream-ranker-gateway", status=~"late|unavailable|expired"}[5m]))
            / sum by (namespace, job) (rate(stream_ranker_gateway_answers_total{job="stream-ranker-gateway", status!="invalid"}[5m]))
            > 0.05 # threshold
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Callers get plain sorting, because no ranking came in time.
          description: "{{ $value | humanizePercentage }} of the gateway's pages are fallbacks."
          runbook: docs/monitoring.md#streamrankerfallbacks

      - alert: StreamRankerGatewayDown
        expr: |
          up{job="stream-ranker-gateway"}
          unless on (namespace, job, instance)
          stream_ranker_gateway_connected{job="stream-ranker-gateway"} == 1
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: A gateway is down, or cannot reach Kafka.
          description: "{{ $labels.instance }} gives no fair rankings."
          runbook: docs/monitoring.md#streamrankergatewaydown

      - alert: StreamRankerGatewayErrors
        expr: |
          sum by (namespace, job, route) (rate(stream_ranker_gateway_responses_total{job="stream-ranker-gateway", route!="other", code=~"[45].."}[5m]))
            / sum by (namespace, job, route) (rate(stream_ranker_gateway_responses_total{job="stream-ranker-gateway", route!="other"}[5m]))
            > 0.01 # threshold
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The gateway refuses or fails requests.
          description: "{{ $value | humanizePercentage }} of the requests to /v1/{{ $labels.route }} get an error."
          runbook: docs/monitoring.md#streamrankergatewayerrors
