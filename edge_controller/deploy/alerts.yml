# Example Prometheus alert rules, for a scrape job named voltwarden.
groups:
  - name: voltwarden
    rules:
      - alert: GatewayDown
        expr: up{job="voltwarden"} == 0
        for: 10m
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
      - alert: SiteUnhealthy
        expr: voltwarden_healthy == 0
        for: 2m
        annotations:
          summary: "{{ $labels.site }}: the cycle is stuck, or the voltage cannot be read."
      - alert: VoltageOutOfLimits
        expr: >
          (avg_over_time(voltwarden_voltage_high_pu[10m]) > voltwarden_voltage_max_pu
          or avg_over_time(voltwarden_voltage_low_pu[10m]) < voltwarden_voltage_min_pu)
          and on (instance, site) voltwarden_mode{mode="control"} == 1
        for: 5m
        annotations:
          summary: "{{ $labels.site }}: the ten-minute mean is out of limits under control."
      - alert: AlarmStands
        expr: voltwarden_alarms > 0 and voltwarden_asleep == 0
        for: 15m
        annotations:
          summary: "{{ $labels.site }} has an alarm. Its status page says which."
      - alert: SteppedDown
        expr: voltwarden_stepped_down == 1
        for: 30m
        annotations:
          summary: "{{ $labels.site }} does not hear its peers or its coordinator."
      - alert: DeepCurtailment
        expr: >
          voltwarden_cap_pu < 0.5
          and on (instance, site) voltwarden_mode{mode="control"} == 1
        for: 1h
        annotations:
          summary: "{{ $labels.site }} is capped below half its rating."
      - alert: CyclesSkipped
        expr: rate(voltwarden_skipped_cycles_total[15m]) > 0.01 * rate(voltwarden_cycles_total[15m])
        for: 15m
        annotations:
          summary: "{{ $labels.site }} skips over 1 % of its cycles."
      - alert: MessagesDropped
        expr: increase(voltwarden_dropped_messages_total[15m]) > 100
        annotations:
          summary: "{{ $labels.site }} drops {{ $labels.reason }} messages."
