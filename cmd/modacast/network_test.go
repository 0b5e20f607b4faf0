package main

import (
	"net/netip"
	"testing"

	"github.com/modacast/modacast/plugin"
)

func TestParseRoute(t *testing.T) {
	prefix := netip.MustParsePrefix("10.7.0.0/16")
	for text, want := range map[string]plugin.Route{
		"10.7.0.0/16=10.0.0.254": {Prefix: prefix, Router: netip.MustParseAddr("10.0.0.254")},
		"10.7.0.0/16 = direct":   {Prefix: prefix, Direct: true},
	} {
		if got, err := parseRoute(text, nil); err != nil || got != want {
			t.Errorf("%q gave %+v and %v, want %+v", text, got, err, want)
		}
	}
	for _, text := range []string{"10.7.0.0/16", "10.7.0.0/16=local", "everything=direct"} {
		if got, err := parseRoute(text, nil); err == nil {
			t.Errorf("%q gave %+v, want an error", text, got)
		}
	}
}
