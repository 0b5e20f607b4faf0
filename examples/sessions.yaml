# For `modacast apply -f examples/sessions.yaml`. The keys are the flags of `session add`.
sessions:
  - name: talk
    source: 10.0.0.1
    group: 239.1.1.1
    receivers: [10.0.0.2, 10.0.0.3]
    rate: 200kbit
    burst: 3000B
    max-delay: 150ms
    max-skew: 80ms
    priority: 5
  # This session names no receivers, so hosts join it by IGMP. It fits the audio command in docs/traffic.md.
  - name: radio
    source: 10.0.0.4
    group: 239.1.1.2
    rate: 128kbit
    burst: 3000B
    max-delay: 200ms
