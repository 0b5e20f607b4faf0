package relay

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// spinTime is how early the loop wakes for a frame, since waking takes a varying time.
	spinTime = 150 * time.Microsecond
	// The kernel stops a real-time thread that is always busy. So once the loop has been
	// awake for more than one part in eagerShare, by more than eagerCredit, it stops
	// spinning, and lets work gather for napTime between passes.
	eagerShare  = 5
	eagerCredit = 2 * time.Millisecond
	napTime     = 100 * time.Microsecond
)

func init() {
	settings, isRelay := os.LookupEnv(variable)
	if !isRelay {
		return
	}
	// This goroutine is tied to its thread, which makes each of its preemptions slow.
	go func() {
		if err := serve(settings); !errors.Is(err, io.EOF) {
			fmt.Fprintln(os.Stderr, "modacast relay:", err)
			os.Exit(1)
		}
		os.Exit(0)
	}()
	select {}
}

// loop is the whole of the relay's process.
type loop struct {
	engine
	Settings
	in *inbox
	// waits has the control socket, and then a socket for each of links.
	waits   []unix.PollFd
	links   []int
	request []byte
	credit  time.Duration
	woke    instant
	// behind says that a socket had more frames than the last pass took.
	behind bool
}

func serve(settings string) error {
	l := &loop{in: newInbox(), waits: []unix.PollFd{{Fd: controlFile, Events: unix.POLLIN}}, request: make([]byte, maxRequest)}
	if err := json.Unmarshal([]byte(settings), &l.Settings); err != nil {
		return err
	}
	l.engine = engine{out: newOutbox(senderFile), now: l.clock, precision: l.Precision, streams: map[Key]*stream{}}
	_ = os.WriteFile("/proc/self/comm", []byte("modacast-relay"), 0)
	if err := answer(reply{RealTime: goRealTime()}); err != nil {
		return err
	}
	for {
		if err := l.wait(); err != nil {
			return err
		}
		l.release()
		for i, link := range l.links {
			if wait := l.waits[i+1]; wait.Revents != 0 {
				l.receive(int(wait.Fd), link)
			}
		}
		if l.waits[0].Revents != 0 {
			if err := l.obey(); err != nil {
				return err
			}
		}
	}
}

func (l *loop) clock() instant { return instant(time.Now().UnixNano()).add(l.ClockOffset) }

func (l *loop) receive(socket, link int) {
	frames := l.in.read(socket)
	l.behind = l.behind || frames == batchSize
	for i := range frames {
		frame, arrival := l.in.frame(i)
		l.take(link, frame, arrival.add(l.ClockOffset))
	}
	l.release()
}

// wait returns when a frame is due or a socket can be read.
func (l *loop) wait() error {
	asleep := l.clock()
	l.credit = max(-eagerCredit, l.credit-time.Duration(asleep-l.woke))
	eager, early := l.credit > 0, spinTime
	if !eager {
		early = 0
		if !l.behind {
			_ = poll(nil, napTime)
		}
	}
	l.behind = false
	due := l.due()
	if err := poll(l.waits, min(time.Duration(due-l.clock())-early, time.Second)); err != nil {
		return err
	}
	l.woke = l.clock()
	l.credit = min(eagerCredit, l.credit+time.Duration(l.woke-asleep)/(eagerShare-1))
	for now := l.woke; now < due && due <= now.add(early); {
		now = l.clock()
	}
	return nil
}

func poll(waits []unix.PollFd, limit time.Duration) error {
	timeout := unix.NsecToTimespec(max(0, limit.Nanoseconds()))
	_, _, errno := unix.RawSyscall6(unix.SYS_PPOLL,
		uintptr(unsafe.Pointer(unsafe.SliceData(waits))), uintptr(len(waits)), uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
	if errno != 0 && errno != unix.EINTR {
		return errno
	}
	return nil
}

// obey carries out one request. Each is small, so that no frame waits long for it.
func (l *loop) obey() error {
	control := make([]byte, unix.CmsgSpace(4))
	size, controlSize, _, _, err := unix.Recvmsg(controlFile, l.request, control, 0)
	if err != nil || size == 0 {
		return errors.Join(err, io.EOF)
	}
	var asked request
	if err := json.Unmarshal(l.request[:size], &asked); err != nil {
		return err
	}
	var result reply
	switch duty := asked.Duty; asked.Verb {
	case attach:
		err = l.attach(duty.Link, control[:controlSize])
	case detach:
		l.detach(duty.Link)
	case set:
		err = l.set(duty)
	case end:
		l.end(duty.Key, duty.Labelled)
	case count:
		if s := l.streams[duty.Key]; s != nil {
			result.Count = s.count
		}
	}
	if err != nil {
		result.Error = err.Error()
	}
	return answer(result)
}

func answer(result reply) error {
	data, err := json.Marshal(result)
	if err == nil {
		err = unix.Send(controlFile, data, unix.MSG_NOSIGNAL)
	}
	return err
}

func (l *loop) attach(link int, control []byte) error {
	messages, err := unix.ParseSocketControlMessage(control)
	if err != nil || len(messages) != 1 {
		return errors.New("the relay has no room for another socket")
	}
	sockets, err := unix.ParseUnixRights(&messages[0])
	if err != nil {
		return err
	}
	l.links, l.waits = append(l.links, link), append(l.waits, unix.PollFd{Fd: int32(sockets[0]), Events: unix.POLLIN})
	return nil
}

func (l *loop) detach(link int) {
	if i := slices.Index(l.links, link); i >= 0 {
		l.forget(link)
		_ = unix.Close(int(l.waits[i+1].Fd))
		l.links, l.waits = slices.Delete(l.links, i, i+1), slices.Delete(l.waits, i+1, i+2)
	}
}
