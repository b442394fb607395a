package service

import (
	"os"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"
)

// BeNice lowers the process's priority to a niceness, unless it is that low already. It is best effort, since
// the work is the same either way.
func BeNice(niceness int) {
	if present, err := presentNiceness(); err != nil || present >= niceness {
		return
	}
	_ = unix.Setpriority(unix.PRIO_PROCESS, 0, niceness)
	// On Linux each thread has its own, which the threads that it starts inherit.
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		if id, err := strconv.Atoi(thread.Name()); err == nil {
			_ = unix.Setpriority(unix.PRIO_PROCESS, id, niceness)
		}
	}
}

func presentNiceness() (int, error) {
	priority, err := unix.Getpriority(unix.PRIO_PROCESS, 0)
	if runtime.GOOS == "linux" { // whose system call counts down from 20
		priority = 20 - priority
	}
	return priority, err
}

// spareThreads is one for applying writes, and one for a load, an audit or a long scan.
const spareThreads = 2

// AddSpareThreads lets more goroutines run at once than there are cores, unless GOMAXPROCS is set. Go gives a
// busy goroutine 10 ms at a time, and while all its threads are busy it seldom looks at the network. The system
// runs a thread that wakes almost at once, so with spare ones a short request does not wait behind long work.
func AddSpareThreads() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + spareThreads)
	}
}
