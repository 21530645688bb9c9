# Prometheus alert rules for `jr-node --metrics-port`. The thresholds are starting points.
#
# Nodes that share a Redis each report its backlog, under the same `store` label. `max by (job, store)` counts it once.
groups:
  - name: job-reactor
    rules:
      - alert: JobNodeDown
        # Change "jr-node" to the name of your scrape job.
        expr: up{job="jr-node"} == 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.instance }} does not answer: it is down, or a job is blocking its event loop.'

      - alert: NoJobNodes
        expr: absent(jr_node_ready == 1)
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: No node can take jobs.

      - alert: JobStorageDown
        expr: jr_storage_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.node }} cannot reach its storage.'

      - alert: JobsWaitingTooLong
        expr: max by (job, store) (jr_oldest_ready_job_age_seconds) > 300
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: 'A job in {{ $labels.store }} has been ready for {{ $value | humanizeDuration }}.'
          description: '`jr list ready` says why each job has not started.'

      - alert: JobBacklogGrowing
        expr: |
          max by (job, store, queue) (jr_jobs_by_queue{state="ready"}) > 1000
            and max by (job, store, queue) (deriv(jr_jobs_by_queue{state="ready"}[15m])) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: 'The queue {{ $labels.queue }} has {{ $value }} ready jobs, and is growing.'

      - alert: JobsFailing
        # The second half finds a series that began above 0: one for a queue that the node could not know of in
        # advance, or one whose job failed before the node's first scrape.
        expr: |
          sum by (name) (increase(jr_attempts_total{outcome="failed"}[10m])) > 0
          or
          sum by (name) (
            jr_attempts_total{outcome="failed"} unless last_over_time(jr_attempts_total{outcome="failed"}[1h] offset 10m)
          ) > 0
        labels:
          severity: warning
        annotations:
          summary: 'Jobs named {{ $labels.name }} have failed for good.'
          description: '`jr list failed` shows their errors, and `jr retry` runs them again.'

      - alert: JobErrorRateHigh
        expr: |
          sum by (name) (rate(jr_attempts_total{outcome=~"failed|retrying"}[10m]))
            / sum by (name) (rate(jr_attempts_total[10m])) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: '{{ $value | humanizePercentage }} of the attempts at {{ $labels.name }} do not succeed.'

      - alert: JobsStartingLate
        expr: histogram_quantile(0.95, sum by (queue, le) (rate(jr_job_wait_seconds_bucket[10m]))) > 60
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: 'One job in 20 waits over {{ $value | humanizeDuration }} in the queue {{ $labels.queue }}.'

      - alert: JobQueueLeftPaused
        expr: max by (job, store, queue) (jr_queue_paused) == 1
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: 'The queue {{ $labels.queue }} has been paused for an hour.'

      - alert: JobNodeEventLoopBlocked
        expr: max_over_time(nodejs_eventloop_lag_max_seconds[5m]) > 1 and jr_node_concurrency
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: 'A job blocks the event loop of {{ $labels.node }}. Give it the option `defer`.'

      - alert: JobProcessCrashLooping
        expr: increase(jr_process_restarts_total[10m]) > 3
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.node }} keeps crashing.'
