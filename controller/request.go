package controller

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/modacast/modacast/qos"
	"github.com/modacast/modacast/topology"
)

const (
	maxNameLength = 64
	maxReceivers  = 4096
	maxBound      = time.Hour
	minRate       = topology.Kbit
	maxRate       = 1000 * topology.Gbit
	minBurst      = topology.Size(64)
	maxBurst      = topology.Size(1 << 30)
)

// The kinds of error that are the caller's doing.
var (
	ErrInvalid  = errors.New("invalid session")
	ErrExists   = errors.New("session exists")
	ErrNotFound = errors.New("no such session")
)

// Request asks for a session.
type Request struct {
	Name          string
	Source, Group netip.Addr
	Receivers     []netip.Addr
	// Traffic is what the source promises to keep to. A meter drops the excess.
	Traffic qos.Traffic
	// MaxDelay bounds a packet's time from the source to each receiver.
	MaxDelay time.Duration
	// MaxSkew, unless nil, bounds the time between its arrivals at any two.
	MaxSkew *time.Duration
}

var linkLocalGroups = netip.MustParsePrefix("224.0.0.0/24")

// Validate returns an error that wraps [ErrInvalid] if no network could serve
// the request.
func (r Request) Validate() error {
	if err := r.fault(); err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return nil
}

func (r Request) fault() error {
	switch {
	case !validName(r.Name):
		return fmt.Errorf("name %q must be 1 to %d letters, digits, '.', '_' or '-', starting with a letter or digit", r.Name, maxNameLength)
	case !r.Group.Is4() || !r.Group.IsMulticast():
		return fmt.Errorf("group %v is not an IPv4 multicast address, such as 239.1.1.1", r.Group)
	case linkLocalGroups.Contains(r.Group):
		return fmt.Errorf("group %v is in %v, which is kept for link-local control traffic", r.Group, linkLocalGroups)
	case !isHost(r.Source):
		return fmt.Errorf("source %v is not the IPv4 address of a host", r.Source)
	case len(r.Receivers) == 0:
		return errors.New("name at least one receiver; joining by IGMP or MLD is not supported")
	case len(r.Receivers) > maxReceivers:
		return fmt.Errorf("%d receivers are more than the limit of %d", len(r.Receivers), maxReceivers)
	case r.Traffic.Rate < minRate || r.Traffic.Rate > maxRate:
		return fmt.Errorf("rate %v is not between %v and %v", r.Traffic.Rate, minRate, maxRate)
	case r.Traffic.Burst < minBurst || r.Traffic.Burst > maxBurst:
		return fmt.Errorf("burst %v is not between %v and %v; it must hold the largest frame", r.Traffic.Burst, minBurst, maxBurst)
	case r.MaxDelay <= 0 || r.MaxDelay > maxBound:
		return fmt.Errorf("max-delay %v must be positive, and at most an hour", r.MaxDelay)
	case r.MaxSkew != nil && (*r.MaxSkew < 0 || *r.MaxSkew > maxBound):
		return fmt.Errorf("max-skew %v must be between zero and an hour", *r.MaxSkew)
	}
	named := map[netip.Addr]bool{}
	for _, receiver := range r.Receivers {
		switch {
		case !isHost(receiver):
			return fmt.Errorf("receiver %v is not the IPv4 address of a host", receiver)
		case receiver == r.Source:
			return fmt.Errorf("receiver %v is the source", receiver)
		case named[receiver]:
			return fmt.Errorf("receiver %v is named twice", receiver)
		}
		named[receiver] = true
	}
	return nil
}

func (r Request) stream() qos.Stream { return qos.Stream{Source: r.Source, Group: r.Group} }

// Hosts lists the source and the receivers.
func (r Request) Hosts() []netip.Addr { return append([]netip.Addr{r.Source}, r.Receivers...) }

func isHost(addr netip.Addr) bool {
	return addr.Is4() && (addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast())
}

func validName(name string) bool {
	for i, char := range name {
		inner := strings.ContainsRune("._-", char) || unicode.IsMark(char)
		if !unicode.IsLetter(char) && !unicode.IsDigit(char) && (i == 0 || !inner) {
			return false
		}
	}
	return name != "" && utf8.RuneCountInString(name) <= maxNameLength
}
