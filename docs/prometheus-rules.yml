# Alerts for every named task of effect-polling. telemetry.md says what each one means.
# Each rule gives one alert for a name, whichever replica has the task. Scrape at least once a minute.
groups:
  - name: effect-polling
    rules:
      - alert: PollingOverdue
        expr: max by (namespace, job, polling_name) (polling_overdue_seconds) > 300
        annotations:
          summary: "A run of {{ $labels.polling_name }} is due and has not begun"

      # It looks back in time, so that the alert does not end while a failing task moves to another replica.
      - alert: PollingFailing
        expr: |
          max by (namespace, job, polling_name) (max_over_time(polling_failing_seconds[25m])) > 900
          and max by (namespace, job, polling_name) (max_over_time(polling_failing_seconds[5m])) > 0
        annotations:
          summary: "{{ $labels.polling_name }} has failed, and has not succeeded in the 15 minutes since"

      # It looks back 15 minutes, so that the alert still fires if a liveness probe has restarted the process.
      # A run without a timeout gets an hour, or three times the name's mean run, which Prometheus remembers across a
      # deploy. If it knows of no earlier run, the run gets 12 hours.
      - alert: PollingStuck
        expr: |
          max by (namespace, job, polling_name) (max_over_time(polling_stuck[15m])) > 0
          or max by (namespace, job, polling_name) (polling_unbounded_run_seconds) > 3600 > (
            3 * max by (namespace, job, polling_name) (
              max_over_time(polling_run_duration_seconds_sum[8d]) / max_over_time(polling_run_duration_seconds_count[8d])
            )
            or 43200 * max by (namespace, job, polling_name) (polling_up)
          )
        for: 2m
        annotations:
          summary: "A run of {{ $labels.polling_name }} hangs or has just hung, or a fault has ended the task"

      # The gauge is the longest stretch of schedule that was missed in the last day. A lost night is a day of it, and one
      # lost match of a cron for every minute is a minute. The rule looks back an hour, to outlast a restart.
      - alert: PollingMissed
        expr: max by (namespace, job, polling_name) (max_over_time(polling_missed_stretch_seconds[1h])) >= 3600
        annotations:
          summary: "{{ $labels.polling_name }} has missed an hour or more of its schedule"

      # Some process had the name within a day, none polls for it now, and its schedule did not come to its end.
      - alert: PollingAbsent
        expr: |
          count by (namespace, job, polling_name) (last_over_time(polling_finished[1d]) == 0)
          unless on (namespace, job, polling_name) (polling_up == 1)
          unless on (namespace, job, polling_name) (polling_finished == 1)
        for: 10m
        annotations:
          summary: "No process is running {{ $labels.polling_name }}"

      - alert: PollingUnhealthy
        expr: |
          max by (namespace, job, polling_name) (polling_unhealthy) > 0
          unless max by (namespace, job, polling_name) (polling_stuck) > 0
        for: 5m
        annotations:
          summary: "{{ $labels.polling_name }} is unhealthy, and its health report says why"
