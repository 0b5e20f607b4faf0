// Package quantity reads rates, sizes and times as people write them.
package quantity

import (
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"time"

	"github.com/modacast/modacast/topology"
)

// Micros is a time in JSON, where the key ends in _us.
type Micros int64

// InMicros converts a duration.
func InMicros(d time.Duration) Micros { return Micros(d.Microseconds()) }

// Duration converts back.
func (m Micros) Duration() time.Duration { return time.Duration(m) * time.Microsecond }

func (m Micros) String() string { return fmt.Sprintf("%.1f ms", float64(m)/1000) }

var (
	numberAndUnit = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)[\s\p{Z}]*(\D*)$`)
	// A capital B could mean bytes, so it is allowed only in the word "bit".
	rateUnit = regexp.MustCompile(`^([kKmMgGtT]?)((?i:bits?)(?i:/s|ps)?|b/s|bps|)$`)

	ratePrefixes = map[string]int64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
	sizeUnits    = map[string]int64{
		"B": 1, "byte": 1, "bytes": 1, "kB": 1e3, "KB": 1e3, "MB": 1e6, "GB": 1e9, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30,
	}
	timeUnits = map[string]time.Duration{
		"ns": 1, "us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond, "usec": time.Microsecond,
		"ms": time.Millisecond, "msec": time.Millisecond, "s": time.Second, "sec": time.Second, "min": time.Minute,
	}
)

// ParseRate reads a rate in bits, such as "200kbit", "10 Mbps" or "10M".
func ParseRate(text string) (topology.Rate, error) {
	value, err := parse(text, "a rate in bits per second, such as 200kbit or 10Mbit", func(unit string) int64 {
		if parts := rateUnit.FindStringSubmatch(unit); parts != nil && unit != "" {
			return ratePrefixes[strings.ToLower(parts[1])]
		}
		return 0
	})
	return topology.Rate(value), err
}

// ParseSize reads a size, such as "3000B" or "3kB". A kB is 1,000 bytes.
func ParseSize(text string) (topology.Size, error) {
	value, err := parse(text, "a size in bytes, such as 3000B or 3kB", func(unit string) int64 { return sizeUnits[unit] })
	return topology.Size(value), err
}

// ParseDuration reads a time, such as "150ms", "1.5 ms" or "500µs".
func ParseDuration(text string) (time.Duration, error) {
	value, err := parse(text, "a time, such as 150ms or 500us", func(unit string) int64 { return int64(timeUnits[strings.ToLower(unit)]) })
	return time.Duration(value), err
}

// ParseShare reads a share above 0% and up to 100%, and gives it as a fraction.
func ParseShare(text string) (float64, error) {
	const whole = 1e6
	value, err := parse(text, "a share, such as 50%", func(unit string) int64 { return map[string]int64{"%": whole / 100}[unit] })
	if err == nil && (value == 0 || value > whole) {
		err = fmt.Errorf("%q is not above 0%% and at most 100%%", text)
	}
	return float64(value) / whole, err
}

// parse multiplies exactly. scale gives zero for a unit that it does not know.
func parse(text, wanted string, scale func(unit string) int64) (int64, error) {
	parts := numberAndUnit.FindStringSubmatch(strings.TrimSpace(text))
	if parts == nil {
		return 0, fmt.Errorf("%q is not a number with a unit; give %s", text, wanted)
	}
	number, _ := new(big.Rat).SetString("0" + strings.TrimSuffix(parts[1], "."))
	factor := scale(parts[2])
	switch {
	case factor == 0 && parts[2] == "":
		return 0, fmt.Errorf("%q has no unit; give %s", text, wanted)
	case factor == 0:
		return 0, fmt.Errorf("the unit %q is unknown or ambiguous; give %s", parts[2], wanted)
	}
	number.Mul(number, big.NewRat(factor, 1))
	whole := new(big.Int).Quo(number.Num(), number.Denom())
	if !whole.IsInt64() {
		return 0, fmt.Errorf("%q is too large", text)
	}
	return whole.Int64(), nil
}
