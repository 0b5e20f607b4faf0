package live

import (
	"context"
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/modacast/modacast/internal/need"
)

// These are on the loopback of the switches' namespace.
const tcpServer, sslServer = "tcp:127.0.0.1:6640", "ssl:127.0.0.1:6641"

// keys are files that ovs-pki made. The CA that signed the server's is ca, and ours otherCA.
type keys struct{ key, cert, serverKey, serverCert, ca, otherCA string }

func (f *fixture) runDir(t *testing.T) string {
	t.Helper()
	return f.sh(t, `printf %s "$OVS_RUNDIR"`)
}

func (f *fixture) makeKeys(t *testing.T) keys {
	t.Helper()
	need.Programs(t, "ovs-pki", "openssl")
	f.sh(t, `cd $OVS_RUNDIR; for step in init 'req+sign server switch' 'req+sign client controller'; do ovs-pki --dir=$PWD/pki --log=$PWD/pki.log $step; done`)
	folder := f.runDir(t)
	in := func(name string) string { return filepath.Join(folder, name) }
	return keys{
		in("client-privkey.pem"), in("client-cert.pem"), in("server-privkey.pem"), in("server-cert.pem"),
		in("pki/switchca/cacert.pem"), in("pki/controllerca/cacert.pem"),
	}
}

func (f *fixture) awaitSuccess(t *testing.T, line string) {
	t.Helper()
	eventually(t, func() string {
		if _, err := f.Exec(t.Context(), "", "sh", "-ec", line); err != nil {
			return err.Error()
		}
		return ""
	})
}

func (f *fixture) stopDaemon(t *testing.T, name string) {
	t.Helper()
	f.sh(t, "ovs-appctl -t "+name+" exit")
	f.awaitSuccess(t, "test ! -e $OVS_RUNDIR/"+name+".pid")
}

func (f *fixture) startDatabase(t *testing.T, options ...string) {
	t.Helper()
	options = append(options, "--remote=punix:db.sock", "--remote=ptcp:6640:127.0.0.1", "--pidfile", "-vsyslog:off", "-vconsole:off")
	_, err := f.Spawn(exec.Command("ovsdb-server", options...)) //nolint:noctx // The network ends it.
	check(t, err)
	// This also waits for ovs-vswitchd to come back.
	f.awaitSuccess(t, "ovs-vsctl --timeout=20 set open_vswitch . external_ids:started=$$")
}

// restartDatabase has the server listen at tcpServer and sslServer too.
func (f *fixture) restartDatabase(t *testing.T, k keys) {
	t.Helper()
	f.stopDaemon(t, "ovsdb-server")
	f.startDatabase(t, strings.Fields(fmt.Sprintf("--remote=pssl:6641:127.0.0.1 -p %s -c %s -C %s", k.serverKey, k.serverCert, k.otherCA))...)
}

func (f *fixture) dialAmongSwitches(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = f.Do("", func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}
