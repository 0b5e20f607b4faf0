# Any flag of `modacast serve` can be a key. Restart the service after a change.
# For policies, see /usr/share/doc/modacast/examples/modacast.yaml.
# `modacast measure` finds the rate and burst that a stream needs.
openflow: 127.0.0.1:6653
api: 127.0.0.1:8653
log-level: info

# Without a token, every local user can add and remove sessions. An address other
# than loopback needs TLS too.
#admin-token-file: /etc/modacast/admin.token
#read-token-file: /etc/modacast/read.token
#api-cert: /etc/modacast/api.crt
#api-key: /etc/modacast/api.key
