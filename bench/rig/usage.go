package rig

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/cairn-search/cairn/internal/pause"
)

// Memory is a process's memory, in bytes.
type Memory struct {
	// Anonymous is what no file backs, so that the kernel cannot take it back: the heap, the stacks and shared memory,
	// whether resident or swapped.
	Anonymous int64
	// Resident also counts the pages of mapped files.
	Resident int64
}

// Memory returns the worker's memory.
func (w *Worker) Memory() Memory { return Must(memoryOf(w.PID())) }

func memoryOf(pid int) (Memory, error) {
	proc, err := procfs.NewProc(pid)
	if err != nil {
		return Memory{}, err
	}
	s, err := proc.NewStatus()
	return Memory{int64(s.RssAnon + s.RssShmem + s.VmSwap), int64(s.VmRSS)}, err
}

// PeakAnonymous samples a process's anonymous memory while do runs.
func (r *Rig) PeakAnonymous(pid int, do func()) (peak int64) {
	group := r.NewGroup()
	running, stop := context.WithCancel(r.Ctx)
	group.Go(func() {
		defer stop()
		do()
	})
	// A process can touch some tens of MiB between samples, so a briefer peak may be missed.
	for more := true; more; more = pause.For(running, 10*time.Millisecond) {
		now, _ := memoryOf(pid) // one that has just ended has none
		peak = max(peak, now.Anonymous)
	}
	group.Wait()
	return peak
}

// Usage is what some processes have used.
type Usage struct {
	CPU   time.Duration // in user and kernel mode
	Reads int64         // system calls, on sockets as well as files
}

// UsageOf adds up what some workers have used since they started.
func UsageOf(workers ...*Worker) (sum Usage) {
	for _, w := range workers {
		// This is the id that clock_getcpuclockid gives. That clock counts nanoseconds, where /proc counts 10 ms.
		clock := ^int32(w.PID())<<3 | 2
		var cpu unix.Timespec
		proc, err := procfs.NewProc(w.PID())
		if err = cmp.Or(err, unix.ClockGettime(clock, &cpu)); err != nil {
			Failf("a worker's usage: %w\n%s", err, w.Tail())
		}
		sum.CPU += time.Duration(cpu.Nano())
		sum.Reads += int64(Must(proc.IO()).SyscR)
	}
	return sum
}

// Evict drops the cached snapshots from the page cache, except for the pages that a worker has mapped and touched.
func (r *Rig) Evict() {
	paths := Must(filepath.Glob(filepath.Join(r.CacheDir, "*.index")))
	if len(paths) == 0 {
		Failf("no snapshot is in %s", r.CacheDir)
	}
	for _, path := range paths {
		file := Must(os.Open(path))
		if err := errors.Join(evict(file), file.Close()); err != nil {
			Failf("evicting %s: %w", path, err)
		}
	}
}
