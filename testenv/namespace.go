package testenv

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
)

// namespace is a network namespace, which lasts while something refers to it.
type namespace struct{ handle netns.NsHandle }

// onOwnThread runs f on a thread that ends with it, so that no other goroutine
// inherits the namespace that f enters.
func onOwnThread(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		if syscall.Gettid() != os.Getpid() {
			result <- f()
			return
		}
		// The main thread cannot end, and its namespace is the one that /proc
		// shows for the process. Holding it makes another thread take the work.
		defer runtime.UnlockOSThread()
		result <- onOwnThread(f)
	}()
	return <-result
}

func (n *Network) newNamespace() (ns namespace, err error) {
	err = onOwnThread(func() error {
		if ns.handle, err = netns.New(); err != nil {
			return fmt.Errorf("make a network namespace, which needs root: %w", err)
		}
		n.onClose(ns.handle.Close)
		return bringUp("lo")
	})
	return ns, err
}

func (ns namespace) do(f func() error) error {
	return onOwnThread(func() error {
		if err := netns.Set(ns.handle); err != nil {
			return fmt.Errorf("enter a network namespace: %w", err)
		}
		return f()
	})
}

// silence keeps the namespace's own stack from sending on its interfaces.
func (ns namespace) silence() error { return ns.setIPv6Default("disable_ipv6", "1") }

func (ns namespace) setIPv6Default(setting, value string) error {
	return ns.do(func() error {
		err := os.WriteFile("/proc/sys/net/ipv6/conf/default/"+setting, []byte(value), 0)
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	})
}

func bringUp(name string) error {
	link, err := netlink.LinkByName(name)
	if err == nil {
		err = netlink.LinkSetUp(link)
	}
	if err != nil {
		return fmt.Errorf("bring up %s: %w", name, err)
	}
	return nil
}

// Do calls f inside a host's namespace, or, for a switch or "", inside the one
// that the switches share. Sockets that f opens stay there.
func (n *Network) Do(node string, f func() error) error { return n.namespaceOf(node).do(f) }

// Exec runs a program where [Network.Do] would, and returns its output. Open
// vSwitch's tools find this network's private instance.
func (n *Network) Exec(ctx context.Context, node, program string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = n.environment()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := n.Do(node, cmd.Run); err != nil {
		return stdout.String(), fmt.Errorf("%s %s: %w: %s", program, strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return stdout.String(), nil
}

// Spawn starts a program among the switches. It is killed when the network is
// closed or this program dies. Spawn waits for it, and sends the result.
func (n *Network) Spawn(cmd *exec.Cmd) (exited <-chan error, err error) {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	// Its own process group keeps Ctrl-C from it until we have cleaned up.
	cmd.SysProcAttr.Setpgid, cmd.SysProcAttr.Pdeathsig = true, syscall.SIGKILL
	cmd.Env = append(n.environment(), cmd.Env...)
	started, result, reaped := make(chan error, 1), make(chan error, 1), make(chan struct{})
	go func() {
		defer close(reaped)
		// The death signal follows the thread, so this one stays for the wait.
		if err := n.fabric.do(func() error {
			if err := cmd.Start(); err != nil {
				return err
			}
			started <- nil
			result <- cmd.Wait()
			return nil
		}); err != nil {
			started <- err
		}
	}()
	if err := <-started; err != nil {
		return nil, fmt.Errorf("start %s: %w", cmd.Args[0], err)
	}
	n.onClose(func() error {
		_ = cmd.Process.Kill()
		<-reaped
		return nil
	})
	return result, nil
}
