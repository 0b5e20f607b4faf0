package quantity_test

import (
	"strings"
	"testing"
	"time"

	"github.com/modacast/modacast/internal/quantity"
	"github.com/modacast/modacast/topology"
)

func check[T comparable](t *testing.T, parse func(string) (T, error), good map[string]T, bad map[string]string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); err != nil || got != want {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range bad {
		if got, err := parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, %v; want an error with %q", text, got, err, want)
		}
	}
}

func TestRates(t *testing.T) {
	check(t, quantity.ParseRate, map[string]topology.Rate{
		"200kbit": 200e3, "10Mbit": 10e6, "10mbit": 10e6, " 10 Mbps ": 10e6, "10M": 10e6, "10\u00a0MBit/s": 10e6,
		"1.1Gb/s": 1.1e9, "010kbit": 10e3, ".5k": 500, "64 bit/s": 64, "1.234 Mbit/s": 1234e3,
	}, map[string]string{
		"200": "no unit", "10MB": "ambiguous", "10MBps": "ambiguous", "10MB/s": "ambiguous", "10Mb": "ambiguous",
		"-1kbit": "not a number", "1,5Mbit": "not a number", "": "not a number", "99999999999Tbit": "too large",
	})
}

func TestSizes(t *testing.T) {
	check(t, quantity.ParseSize, map[string]topology.Size{"3000B": 3000, "3kB": 3000, "1.5 KiB": 1536, "64 bytes": 64},
		map[string]string{"3000": "no unit", "3k": "ambiguous", "3kb": "ambiguous"})
}

func TestDurations(t *testing.T) {
	check(t, quantity.ParseDuration, map[string]time.Duration{"150ms": 150e6, "1.5 ms": 1.5e6, "500us": 5e5, "500µs": 5e5, "0.29s": 290e6},
		map[string]string{"150": "no unit", "5m": "ambiguous", "-5ms": "not a number"})
}

func TestShares(t *testing.T) {
	check(t, quantity.ParseShare, map[string]float64{"50%": 0.5, "2.5 %": 0.025},
		map[string]string{"0.5": "no unit", "0%": "not above", "101%": "at most 100%"})
}
