// Package delayline delays frames between interfaces, for kernels with no netem.
//
// The line is a copy of the calling program, which this package's init turns
// into a forwarding loop. In a process of its own it can run at real-time
// priority, and no garbage collection of the caller's stops it.
package delayline

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/testenv/internal/stamped"
)

// variable holds a delay for each pair of inherited sockets.
const variable = "MODACAST_DELAY_LINE"

func init() {
	if delays := os.Getenv(variable); delays != "" {
		fmt.Fprintln(os.Stderr, "delay line:", serve(strings.Fields(delays)))
		os.Exit(1)
	}
}

// Line is a set of links to be delayed. The zero value has none.
type Line struct {
	sockets []*os.File
	delays  []string
}

// Join adds a link between two interfaces of the calling thread's namespace.
func (l *Line) Join(a, b string, delay time.Duration) error {
	for _, name := range []string{a, b} {
		link, err := net.InterfaceByName(name)
		if err != nil {
			return err
		}
		socket, err := stamped.Open(unix.AF_PACKET, unix.SOCK_RAW)
		if err != nil {
			return err
		}
		if err := socket.Capture(link.Index); err != nil {
			return errors.Join(err, socket.Close())
		}
		l.sockets = append(l.sockets, os.NewFile(uintptr(socket), name))
	}
	l.delays = append(l.delays, delay.String())
	return nil
}

// Command returns the process to start, or nil if there are no links.
func (l *Line) Command(ctx context.Context) *exec.Cmd {
	if len(l.delays) == 0 {
		return nil
	}
	cmd := exec.CommandContext(ctx, "/proc/self/exe")
	cmd.Env = []string{variable + "=" + strings.Join(l.delays, " "), "GOMAXPROCS=1"}
	cmd.ExtraFiles, cmd.Stderr = l.sockets, os.Stderr
	return cmd
}

// Close closes this process's copies of the sockets.
func (l *Line) Close() {
	for _, socket := range l.sockets {
		_ = socket.Close()
	}
}

// lane is one direction of a link. It holds one frame; the rest wait in the
// socket, with the time at which each arrived.
type lane struct {
	in, out stamped.Socket
	delay   time.Duration
	buffer  []byte
	held    []byte
	due     time.Time
}

func serve(delays []string) error {
	goRealTime()
	var lanes []lane
	for i, text := range delays {
		delay, err := time.ParseDuration(text)
		if err != nil {
			return err
		}
		a, b := stamped.Socket(3+2*i), stamped.Socket(4+2*i)
		for _, ends := range [][2]stamped.Socket{{a, b}, {b, a}} {
			if err := unix.SetNonblock(int(ends[0]), true); err != nil {
				return err
			}
			lanes = append(lanes, lane{in: ends[0], out: ends[1], delay: delay, buffer: make([]byte, 1<<16)})
		}
	}

	waits := make([]unix.PollFd, len(lanes))
	for {
		next := time.Now().Add(time.Hour)
		for i := range lanes {
			l := &lanes[i]
			l.advance(waits[i].Revents != 0)
			waits[i] = unix.PollFd{Fd: int32(l.in), Events: unix.POLLIN}
			if l.held != nil {
				waits[i].Fd = -1
				if l.due.Before(next) {
					next = l.due
				}
			}
		}
		timeout := unix.NsecToTimespec(max(0, time.Until(next).Nanoseconds()))
		// A raw call keeps the runtime from passing the work between threads.
		_, _, errno := unix.RawSyscall6(unix.SYS_PPOLL,
			uintptr(unsafe.Pointer(&waits[0])), uintptr(len(waits)), uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
		if errno != 0 && errno != unix.EINTR {
			return errno
		}
	}
}

// goRealTime raises every thread, since the runtime makes the loop wait for the
// others now and then. Without the right to do so the line has more jitter.
func goRealTime() {
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		if id, err := strconv.Atoi(thread.Name()); err == nil {
			_ = unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 10}, 0)
		}
	}
}

// advance sends the frames that are due. One that cannot be read or sent is
// lost, as on a cable that is down.
func (l *lane) advance(readable bool) {
	for readable || l.held != nil {
		if l.held == nil {
			packet, err := l.in.Read(l.buffer)
			if err != nil {
				return
			}
			l.held, l.due = packet.Data, packet.At.Add(l.delay)
		}
		if time.Now().Before(l.due) {
			return
		}
		_, _ = unix.Write(int(l.out), l.held)
		l.held, readable = nil, true
	}
}
