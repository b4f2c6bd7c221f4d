# Prometheus alert rules, for the jobs in prometheus.yml. docs/pilot/watching.md lists them.
groups:
  # For a site that is scraped through the fleet, or directly.
  - name: voltwarden
    rules:
      - alert: SiteUnhealthy
        expr: voltwarden_healthy == 0
        for: 2m
        annotations:
          summary: "{{ $labels.site }}: the cycle is stuck, or it cannot read the voltage or hear a stop."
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
          summary: "{{ $labels.site }} has an alarm. Its page says which."
      - alert: SteppedDown
        expr: voltwarden_stepped_down == 1
        for: 30m
        annotations:
          summary: "{{ $labels.site }} does not hear its peers or its coordinator."
      - alert: DeepCurtailment
        expr: >
          voltwarden_cap_pu <= 0.5
          and on (instance, site) voltwarden_mode{mode="control"} == 1
        for: 1h
        annotations:
          summary: "{{ $labels.site }} is capped at half its rating or less."
      - alert: EnergyLost
        expr: >
          voltwarden_energy_lost_kwh > 0.1 * voltwarden_energy_available_kwh
          and voltwarden_energy_lost_kwh > 1
          and on (instance, site) voltwarden_mode{mode="control"} == 1
        for: 30m
        annotations:
          summary: "{{ $labels.site }} has lost over a tenth of today's energy."
      - alert: LeftStopped
        expr: voltwarden_mode{mode="stopped"} == 1
        for: 1d
        annotations:
          summary: "{{ $labels.site }} has been stopped for a day."

  - name: voltwarden-fleet
    rules:
      - alert: FleetDown
        expr: up{job="voltwarden-fleet"} == 0
        for: 5m
        annotations:
          summary: "edge-controller fleet cannot be scraped at {{ $labels.instance }}, so no site is watched."
      - alert: BrokerLost
        expr: voltwarden_fleet_connected == 0
        for: 5m
        annotations:
          summary: "The broker cannot be heard, so no site is watched, and none can be stopped."
      - alert: DeskFilesFail
        expr: voltwarden_fleet_file_problems > 0
        for: 15m
        annotations:
          summary: "A file of the desk cannot be read or written. The fleet page says which."
      - alert: SiteSilent
        expr: voltwarden_heard == 0 and on (instance) voltwarden_fleet_connected == 1
        for: 10m
        annotations:
          summary: "{{ $labels.site }} is not heard."
      - alert: StopUnheard
        expr: voltwarden_finding{code="stop-unheard"}
        for: 1m
        annotations:
          summary: "{{ $labels.site }} is under a stop that it has not obeyed."
      - alert: RevokedSiteHeard
        expr: voltwarden_finding{code="revoked"}
        for: 5m
        annotations:
          summary: "{{ $labels.site }} is revoked, and the broker still lets it in."
      - alert: CriticalAlarm
        # Each of those codes has a rule of its own.
        expr: voltwarden_finding{severity="critical", code!~"unknown|silent|stop-unheard|revoked|unhealthy"}
        for: 5m
        annotations:
          summary: "{{ $labels.site }} has the alarm {{ $labels.code }}."
      - alert: Drift
        expr: voltwarden_finding{code=~"settings-drift|version-drift"}
        for: 1d
        annotations:
          summary: "{{ $labels.site }} has had {{ $labels.code }} for a day."

  # Only for a gateway that is scraped directly.
  - name: voltwarden-gateway
    rules:
      - alert: GatewayDown
        expr: up{job="voltwarden"} == 0
        for: 10m
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
      - alert: CyclesSkipped
        expr: rate(voltwarden_skipped_cycles_total[15m]) > 0.01 * rate(voltwarden_cycles_total[15m])
        for: 15m
        annotations:
          summary: "{{ $labels.site }} skips over 1 % of its cycles."
      - alert: MessagesDropped
        expr: increase(voltwarden_dropped_messages_total[15m]) > 100
        annotations:
          summary: "{{ $labels.site }} drops {{ $labels.reason }} messages."
