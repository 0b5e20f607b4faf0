package canary

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/modacast/modacast/topology"
)

const (
	// Interval is the pause between two timed frames.
	Interval = 500 * time.Microsecond
	// One frame in firstEvery is the first packet of a new datapath flow.
	firstEvery = 50

	timedSize, loadSize = 64, 1514
	// etherType is IEEE's second type for local experiments. A frame's number follows it.
	etherType              = 0x88b6
	typeOffset, headerSize = 12, 14

	// senderVariable turns this program into the sender. Its value is the process id of the parent.
	senderVariable = "CANARY_SENDER_OF"
	senderSocket   = 3
	// senderPriority is above that of a real-time switch, so that a busy switch does not look like a stalled machine.
	senderPriority = 50
	// The sender's first byte of output says whether it has real-time priority.
	hasRealTime, lacksRealTime = 'r', 'n'
)

// The sender is a process of its own, since Go moves work between a process's threads. Only if all of them have
// real-time priority does a late frame show that the machine stalled.
func init() {
	parent, err := strconv.Atoi(os.Getenv(senderVariable))
	if err != nil {
		return
	}
	if err := sendFrames(parent); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// sendFrames sends timed frames until it is killed or its parent ends. It sleeps before every frame, and never catches up.
func sendFrames(parent int) error {
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return fmt.Errorf("list the processors: %w", err)
	}
	var processors []int
	for cpu := 0; len(processors) < allowed.Count(); cpu++ {
		if allowed.IsSet(cpu) {
			processors = append(processors, cpu)
		}
	}
	priority := byte(hasRealTime)
	if SetRealTime(os.Getpid(), senderPriority) != nil {
		priority = lacksRealTime
	}
	if _, err := os.Stdout.Write([]byte{priority}); err != nil {
		return err
	}
	var pace pacer
	for number := 0; os.Getppid() == parent; number++ {
		// The sender visits each processor in turn, because a hypervisor can stop one and leave the others running.
		var next unix.CPUSet
		next.Set(processors[number%len(processors)])
		_ = unix.SchedSetaffinity(0, &next)
		pace.sleep(number)
		if err := send(senderSocket, newFrame(uint32(number), timedSize)); err != nil {
			return err
		}
	}
	return nil
}

// pacer keeps the real-time sender from starving a slow machine. It sleeps for [Interval], or for four times the
// processor time that the latest frames have each taken, if that is longer.
type pacer struct {
	// used is the thread's processor time at the latest review.
	used  time.Duration
	pause time.Duration
}

func (p *pacer) sleep(number int) {
	const reviewEvery, restFactor = 100, 4
	var clock unix.Timespec
	if number%reviewEvery == 0 && unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &clock) == nil {
		used := time.Duration(clock.Nano())
		if number > 0 {
			p.pause = restFactor * (used - p.used) / reviewEvery
		}
		p.used = used
	}
	pause := unix.NsecToTimespec(int64(max(Interval, p.pause)))
	_ = unix.Nanosleep(&pause, nil)
}

// SetRealTime gives every thread of a process the policy SCHED_FIFO, as `chrt --all-tasks --fifo` does.
func SetRealTime(pid int, priority uint32) error {
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		err = errors.Join(err, unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: priority}, 0))
	}
	return err
}

func isFirst(number uint32) bool { return number%firstEvery == firstEvery-1 }

// newFrame returns a frame between two locally administered addresses. A first packet has its number in its destination.
func newFrame(number uint32, size int) []byte {
	frame := make([]byte, size)
	frame[0] = 0x02
	if isFirst(number) {
		binary.BigEndian.PutUint32(frame[2:], number)
	}
	frame[6] = 0x06
	binary.BigEndian.PutUint16(frame[typeOffset:], etherType)
	binary.BigEndian.PutUint32(frame[headerSize:], number)
	return frame
}

// send writes a frame. A full port drops it, which is no error here.
func send(socket int, frame []byte) error {
	err := unix.Send(socket, frame, unix.MSG_DONTWAIT)
	if err == nil || errors.Is(err, unix.ENOBUFS) || errors.Is(err, unix.EAGAIN) {
		return nil
	}
	return fmt.Errorf("send a frame to the bridge %s: %w", Name, err)
}

// Load sends full frames through the bridge's spare ports at a rate, until ctx ends. It returns how much it sent.
func (b *Bridge) Load(ctx context.Context, rate topology.Rate) (sent topology.Size, err error) {
	frame := newFrame(0, loadSize)
	socket := int(b.loader.Fd())
	for start := time.Now(); ctx.Err() == nil; {
		if sent >= rate.Over(time.Since(start)) {
			time.Sleep(time.Millisecond)
			continue
		}
		if err := send(socket, frame); err != nil {
			return sent, err
		}
		sent += loadSize
	}
	return sent, nil
}
