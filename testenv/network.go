package testenv

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
)

// ControllerAddress is where the switches look for their controller, on the
// loopback of their own namespace.
const ControllerAddress = "127.0.0.1:6653"

// Network is a running network. Close it when done.
type Network struct {
	dir string
	// fabric holds every switch.
	fabric namespace
	hosts  map[string]host

	mu       sync.Mutex
	cleanups []func() error
}

type host struct {
	namespace
	addr netip.Addr
}

// Start builds a network. Its switches forward nothing until a controller
// listens at [ControllerAddress].
func Start(ctx context.Context, spec Spec) (*Network, error) {
	if err := spec.validate(); err != nil {
		return nil, err
	}
	return startWith(ctx, func(n *Network) error { return n.build(ctx, spec) })
}

// startWith makes the switches' namespace and Open vSwitch, and has build fill them.
func startWith(ctx context.Context, build func(*Network) error) (_ *Network, err error) {
	n := &Network{hosts: map[string]host{}}
	defer func() {
		if err != nil {
			err = errors.Join(err, n.Close())
		}
	}()
	if n.fabric, err = n.newNamespace(); err != nil {
		return nil, err
	}
	if n.dir, err = os.MkdirTemp("", "modacast-"); err != nil {
		return nil, err
	}
	n.onClose(func() error { return os.RemoveAll(n.dir) })
	if err := errors.Join(n.fabric.silence(), n.keepTimestampsOn()); err != nil {
		return nil, err
	}
	if err := n.startOpenVSwitch(ctx); err != nil {
		return nil, err
	}
	return n, build(n)
}

func (n *Network) build(ctx context.Context, spec Spec) error {
	addr := netip.MustParseAddr("10.0.0.0")
	for _, name := range spec.Hosts {
		ns, err := n.newNamespace()
		if err != nil {
			return err
		}
		addr = addr.Next()
		n.hosts[name] = host{ns, addr}
	}
	ends, err := n.layCables(ctx, spec.Links)
	if err != nil {
		return err
	}
	if err := n.addBridges(ctx, spec.Switches, ends); err != nil {
		return err
	}
	// Open vSwitch clears a port's qdisc as it takes the port, so this comes after.
	for _, end := range ends {
		if err := errors.Join(n.shape(ctx, end), n.configureHost(ctx, end)); err != nil {
			return err
		}
	}
	return n.setController(ctx, spec.Switches)
}

func (n *Network) configureHost(ctx context.Context, end cableEnd) error {
	h, isHost := n.hosts[end.node]
	if !isHost {
		return nil
	}
	// The userspace datapath would forward frames with their checksums unfinished.
	if _, err := n.Exec(ctx, end.node, "ethtool", "-K", end.name, "tx", "off"); err != nil {
		return err
	}
	return h.do(func() error {
		link, err := netlink.LinkByName(end.name)
		if err != nil {
			return err
		}
		return netlink.AddrAdd(link, &netlink.Addr{IPNet: &net.IPNet{IP: h.addr.AsSlice(), Mask: net.CIDRMask(8, 32)}})
	})
}

// Addr returns a host's address, or the zero address if there is no such host.
func (n *Network) Addr(name string) netip.Addr { return n.hosts[name].addr }

// Listen listens on an address in the switches' namespace.
func (n *Network) Listen(ctx context.Context, address string) (listener net.Listener, err error) {
	err = n.fabric.do(func() error {
		listener, err = new(net.ListenConfig).Listen(ctx, "tcp", address)
		return err
	})
	return listener, err
}

// Close ends the network's processes and frees all that it made.
func (n *Network) Close() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	var errs []error
	for _, cleanup := range slices.Backward(n.cleanups) {
		errs = append(errs, cleanup())
	}
	n.cleanups = nil
	return errors.Join(errs...)
}

func (n *Network) onClose(cleanup func() error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cleanups = append(n.cleanups, cleanup)
}

func (n *Network) namespaceOf(node string) namespace {
	if h, isHost := n.hosts[node]; isHost {
		return h.namespace
	}
	return n.fabric
}

// poll waits until ready gives no error, or returns its last one.
func poll(ctx context.Context, limit time.Duration, ready func() error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for {
		err := ready()
		if err == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", ctx.Err(), err)
		case <-time.After(20 * time.Millisecond):
		}
	}
}
