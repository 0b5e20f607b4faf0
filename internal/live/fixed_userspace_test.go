package live

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/modacast/modacast/testenv"
)

func TestFixedQueuesAreRefusedOnTheUserspaceDatapath(t *testing.T) {
	f := startNetwork(t, testenv.Spec{Switches: []string{"s1"}, Hosts: []string{"h1", "h2"}, Links: []testenv.Link{{A: "s1", B: "h1"}, {A: "s1", B: "h2"}}})
	s, err := serve(t, f.Network, program(t), strings.Fields("--queues fixed --fixed-queues 1 --port-rate 2mbit")...)
	check(t, err)
	defer func() { check(t, s.stop(t, syscall.SIGTERM)) }()
	s.awaitAPI(t)
	awaitRefusal := func(cause string) {
		t.Helper()
		request := "session " + addLine(f.Network, talk(1, "h1", "h2"))
		eventually(t, func() string {
			out, err := f.Exec(t.Context(), "", s.binary, strings.Fields(request)...)
			if err == nil {
				t.Fatalf("the session was admitted: %s", out)
			}
			if answer := fmt.Sprint(out, err); !strings.Contains(answer, cause) {
				return answer
			}
			return ""
		})
	}
	awaitRefusal("it has no queue 1")
	f.sh(t, "ovs-vsctl set port s1-eth1 qos=@qos -- set port s1-eth2 qos=@qos "+
		"-- --id=@qos create qos type=linux-htb other-config:max-rate=2000000 queues:1=@high queues:0=@other "+
		"-- --id=@high create queue other-config:priority=0 -- --id=@other create queue other-config:priority=7")
	awaitRefusal("userspace datapath ignores set_queue")
}
