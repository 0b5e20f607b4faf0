// Package delayline delays frames between interfaces, for kernels with no netem.
//
// The line is a copy of the calling program, which this package's init turns
// into a forwarding loop. In a process of its own it can run at real-time
// priority, and no garbage collection of the caller's stops it.
package delayline

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/testenv/internal/stamped"
)

// variable holds the number of links. The line inherits a file of their delays,
// and then a pair of sockets for each.
const (
	variable                = "MODACAST_DELAY_LINE"
	delaysFile, firstSocket = 3, 4
	delaySize               = 8
)

func init() {
	if links, err := strconv.Atoi(os.Getenv(variable)); err == nil {
		fmt.Fprintln(os.Stderr, "delay line:", serve(links))
		os.Exit(1)
	}
}

// Line is a set of links to be delayed. The zero value has none.
type Line struct {
	sockets []*os.File
	// delays is memory that the line's process maps, and reads for each frame.
	delays *os.File
}

// Join adds a link between two interfaces of the calling thread's namespace, and
// returns a way to change its delay.
func (l *Line) Join(a, b string, delay time.Duration) (set func(time.Duration) error, err error) {
	if l.delays == nil {
		fd, err := unix.MemfdCreate("delays", unix.MFD_CLOEXEC)
		if err != nil {
			return nil, err
		}
		l.delays = os.NewFile(uintptr(fd), "delays")
	}
	at := int64(len(l.sockets) / 2 * delaySize)
	set = func(delay time.Duration) error {
		_, err := l.delays.WriteAt(binary.NativeEndian.AppendUint64(nil, uint64(delay)), at)
		return err
	}
	return set, errors.Join(l.listen(a), l.listen(b), set(delay))
}

func (l *Line) listen(name string) error {
	link, err := net.InterfaceByName(name)
	if err != nil {
		return err
	}
	socket, err := stamped.Open(unix.AF_PACKET, unix.SOCK_RAW)
	if err != nil {
		return err
	}
	l.sockets = append(l.sockets, os.NewFile(uintptr(socket), name))
	return socket.Capture(link.Index)
}

// Command returns the process to start, or nil if there are no links.
func (l *Line) Command(ctx context.Context) *exec.Cmd {
	if len(l.sockets) == 0 {
		return nil
	}
	cmd := exec.CommandContext(ctx, "/proc/self/exe")
	cmd.Env = []string{variable + "=" + strconv.Itoa(len(l.sockets)/2), "GOMAXPROCS=1"}
	cmd.ExtraFiles, cmd.Stderr = append([]*os.File{l.delays}, l.sockets...), os.Stderr
	return cmd
}

// Started closes this process's copies of the sockets.
func (l *Line) Started() {
	for _, socket := range l.sockets {
		_ = socket.Close()
	}
}

// Close gives up the means to change delays.
func (l *Line) Close() error {
	if l.delays == nil {
		return nil
	}
	return l.delays.Close()
}

// lane is one direction of a link. It holds one frame; the rest wait in the
// socket, with the time at which each arrived.
type lane struct {
	in, out stamped.Socket
	delay   *atomic.Int64
	buffer  []byte
	held    []byte
	due     time.Time
}

func serve(links int) error {
	goRealTime()
	delays, err := unix.Mmap(delaysFile, 0, links*delaySize, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	var lanes []lane
	for i := range links {
		delay := (*atomic.Int64)(unsafe.Pointer(&delays[i*delaySize]))
		a, b := stamped.Socket(firstSocket+2*i), stamped.Socket(firstSocket+2*i+1)
		for _, ends := range [][2]stamped.Socket{{a, b}, {b, a}} {
			if err := unix.SetNonblock(int(ends[0]), true); err != nil {
				return err
			}
			lanes = append(lanes, lane{in: ends[0], out: ends[1], delay: delay, buffer: make([]byte, 1<<16)})
		}
	}

	var early lead
	waits := make([]unix.PollFd, len(lanes))
	for {
		next := time.Now().Add(time.Hour)
		for i := range lanes {
			l := &lanes[i]
			l.advance(waits[i].Revents != 0, &early)
			waits[i] = unix.PollFd{Fd: int32(l.in), Events: unix.POLLIN}
			if l.held != nil {
				waits[i].Fd = -1
				if l.due.Before(next) {
					next = l.due
				}
			}
		}
		timeout := unix.NsecToTimespec(max(0, (time.Until(next) - early.span).Nanoseconds()))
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
func (l *lane) advance(readable bool, early *lead) {
	for readable || l.held != nil {
		if l.held == nil {
			packet, err := l.in.Read(l.buffer)
			if err != nil {
				return
			}
			l.held, l.due = packet.Tagged(), packet.At.Add(time.Duration(l.delay.Load()))
		}
		wait := time.Until(l.due)
		if wait > early.span {
			return
		}
		early.learn(-wait)
		// No link may be quicker than it was made, and what is left is too short to sleep.
		for wait > 0 {
			wait = time.Until(l.due)
		}
		_, _ = unix.Write(int(l.out), l.held)
		l.held, readable = nil, true
	}
}

// lead is how long before its time a frame is taken up. Waking takes some tens
// of microseconds, by which every link would otherwise be longer than it was made.
type lead struct{ span time.Duration }

// learn settles where one frame in four is taken up early.
func (l *lead) learn(lateness time.Duration) {
	const step, most = time.Microsecond, 150 * time.Microsecond
	if lateness > 0 {
		l.span = min(most, l.span+step)
	} else {
		l.span = max(0, l.span-3*step)
	}
}
