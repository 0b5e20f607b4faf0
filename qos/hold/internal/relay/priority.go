package relay

import (
	"errors"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

const realTimePriority, highestNice = 20, -20

// eachThread is needed since the runtime moves goroutines about. New threads take after the old.
func eachThread(do func(id int) error) error {
	threads, err := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		err = errors.Join(err, do(id))
	}
	return err
}

// Hurry gives this process the highest ordinary priority, if it may have that.
func Hurry() {
	_ = eachThread(func(id int) error { return unix.Setpriority(unix.PRIO_PROCESS, id, highestNice) })
}

func goRealTime() bool {
	Hurry()
	return eachThread(func(id int) error {
		return unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: realTimePriority}, 0)
	}) == nil
}
