package hostnames_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/modacast/modacast/internal/format/hostnames"
)

const debian = "127.0.0.1\tlocalhost\n::1 localhost ip6-localhost\nfe00::0 ip6-localnet\nff02::1 ip6-allnodes\nfe80::1%lo0 localhost\n"

func TestParse(t *testing.T) {
	for text, want := range map[string]string{
		debian + "10.0.0.1 camera cam.example # the first\r\n\r\n": "[{camera 10.0.0.1} {cam.example 10.0.0.1}]",
		"10.0.0.1 büro\r2001:db8::1 büro":                          "[{büro 10.0.0.1} {büro 2001:db8::1}]",
		debian:                                                     "it names no host",
		"10.0.0.1 a\n10.0.0.2 A":                                   "line 2: A names both 10.0.0.1 and 10.0.0.2",
		"camera 10.0.0.1":                                          `line 1: "camera" is not an IP address`,
		"10.0.0.1 10.0.0.2":                                        "must have a letter",
		"10.0.0.1":                                                 "has no name",
	} {
		table, err := hostnames.Parse([]byte(text))
		if got := fmt.Sprint(table, err); !strings.Contains(got, want) {
			t.Errorf("%q gave %s, want %s", text, got, want)
		}
	}
}

func TestTheFirstNameIsShown(t *testing.T) {
	addr := netip.MustParseAddr("10.0.0.1")
	if got := (hostnames.Table{{Name: "camera", Addr: addr}, {Name: "cam", Addr: addr}}).ByAddr()[addr]; got != "camera" {
		t.Errorf("got %q", got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(debian + "10.0.0.1 camera\n2001:db8::1 camera")
	f.Fuzz(func(t *testing.T, text string) {
		table, _ := hostnames.Parse([]byte(text))
		for _, entry := range table {
			if addr, err := table.Addr(entry.Name, entry.Addr); err != nil || addr != entry.Addr {
				t.Errorf("%v resolves to %v, with %v", entry, addr, err)
			}
		}
	})
}
