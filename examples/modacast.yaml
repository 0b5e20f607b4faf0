# For `modacast serve --config examples/modacast.yaml`. Any flag of serve can be a key.
query-interval: 30s

# A policy creates a session when one of its sources sends to one of its groups, and the group has a receiver.
policies:
  # This fits the paced ffmpeg command in docs/traffic.md. For another stream, ask `modacast measure`.
  - name: video
    groups: 239.1.0.0/16
    sources: [10.0.0.0/24]
    rate: 2Mbit
    burst: 15kB
    max-delay: 150ms
    priority: 1
  - name: voice
    groups: ff0e::/16
    rate: 100kbit
    burst: 1514B
    max-delay: 100ms
    max-skew: 80ms
    priority: 5
    preempt: true
