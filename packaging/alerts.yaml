# Example Prometheus rules for modacast. Name this file under rule_files.
groups:
  - name: modacast
    rules:
      - alert: ModacastHasNoLeader
        expr: absent(modacast_role{role="leader"} == 1)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: No modacast process leads, so no session is admitted or repaired.
      - alert: ModacastSessionsDegraded
        expr: modacast_sessions{status="degraded"} > 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} sessions have lost their bounds; `modacast session list` names them."
      - alert: ModacastBoundBroke
        expr: increase(modacast_events_total{kind="broken"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: A link was measured over its budget; `modacast events` names it.
      - alert: ModacastBudgetNearlyUsed
        expr: modacast_budget_used_max_ratio > 0.9
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A link takes over 90% of a session's budget.
      - alert: ModacastPacketsDropped
        expr: rate(modacast_session_dropped_packets_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The queues of {{ $labels.session }} drop packets."
      - alert: ModacastPacketsLate
        expr: rate(modacast_session_late_packets_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Packets of {{ $labels.session }} reach an agent after their time."
      - alert: ModacastSourceOverItsRate
        expr: rate(modacast_session_policed_packets_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The source of {{ $labels.session }} sends more than it declared; `modacast session show` says what is short."
      - alert: ModacastPortNearlyFull
        expr: modacast_port_reserved_bytes_per_second / (modacast_port_reservable_bytes_per_second > 0) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.switch }} is over 90% booked."
      - alert: ModacastRefusesForWantOfRoom
        expr: increase(modacast_refusals_total{cause="capacity"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Sessions are being refused because links or switches are full.
      - alert: ModacastSwitchFaulty
        expr: modacast_switches{state="faulty"} > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} switches can carry no session; `modacast doctor` may say why."
