package canary

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	readInterval = 50 * time.Millisecond
	// lastWait is how long the last frame is awaited. It is the greatest allowance.
	lastWait = time.Second
)

// Watch times frames for as long as during runs, and returns them.
func (b *Bridge) Watch(ctx context.Context, during func() error) (Record, error) {
	realTime, stop, err := b.startSender(ctx)
	if err != nil {
		return Record{}, err
	}
	record := Record{RealTime: realTime}
	sent := make(chan struct{})
	read := make(chan error)
	go func() { read <- b.readUntil(sent, &record) }()
	err = during()
	err = errors.Join(err, stop())
	close(sent)
	err = errors.Join(err, <-read)
	return record, err
}

func (b *Bridge) startSender(ctx context.Context) (realTime bool, stop func() error, err error) {
	cmd := exec.CommandContext(ctx, "/proc/self/exe")
	cmd.Env = []string{senderVariable + "=" + strconv.Itoa(os.Getpid()), "GOMAXPROCS=1"}
	cmd.ExtraFiles = []*os.File{b.sender}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	var complaint strings.Builder
	cmd.Stderr = &complaint
	output, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return false, nil, fmt.Errorf("start the sender of timed frames: %w", err)
	}
	stop = func() error {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		if cmd.ProcessState.Exited() {
			return fmt.Errorf("the sender of timed frames ended early: %s", strings.TrimSpace(complaint.String()))
		}
		return nil
	}
	var priority [1]byte
	if _, err := io.ReadFull(output, priority[:]); err != nil {
		return false, nil, errors.Join(err, stop())
	}
	return priority[0] == hasRealTime, stop, nil
}

// readUntil fills a record until sent is closed, and the last frame has left the switch or is given up.
func (b *Bridge) readUntil(sent <-chan struct{}, record *Record) error {
	var giveUp time.Time
	for {
		select {
		case <-sent:
			sent = nil
			giveUp = time.Now().Add(lastWait)
		case <-time.After(readInterval):
		}
		entering := drain(b.entering, func(number uint32, at time.Time) { record.frame(number).Entered = at })
		leaving := drain(b.leaving, func(number uint32, at time.Time) { record.frame(number).Left = at })
		if err := errors.Join(entering, leaving); err != nil {
			return fmt.Errorf("read the timed frames: %w", err)
		}
		if sent == nil && (record.complete() || time.Now().After(giveUp)) {
			return nil
		}
	}
}

// drain calls seen with the number and the kernel's timestamp of each timed frame that waits in a socket.
func drain(socket *os.File, seen func(number uint32, at time.Time)) error {
	var frame, control [timedSize]byte
	for {
		size, controlSize, _, _, err := unix.Recvmsg(int(socket.Fd()), frame[:], control[:], unix.MSG_DONTWAIT)
		if errors.Is(err, unix.EAGAIN) {
			return nil
		}
		if err != nil {
			return err
		}
		if size < timedSize || binary.BigEndian.Uint16(frame[typeOffset:]) != etherType {
			continue
		}
		header, data, _, err := unix.ParseOneSocketControlMessage(control[:controlSize])
		if err != nil || header.Type != unix.SCM_TIMESTAMPNS {
			return errors.New("the kernel gave a frame no timestamp")
		}
		seen(binary.BigEndian.Uint32(frame[headerSize:]), time.Unix((*unix.Timespec)(unsafe.Pointer(&data[0])).Unix()))
	}
}
