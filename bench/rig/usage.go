package rig

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// Memory is a process's memory, in bytes.
type Memory struct {
	// Anonymous is what no file backs, so that the kernel cannot take it back: the heap, the stacks and shared memory,
	// whether resident or swapped.
	Anonymous int64
	// Resident also counts the pages of mapped files.
	Resident int64
}

// MemoryOf returns a process's memory.
func MemoryOf(pid int) (Memory, error) {
	proc, err := procfs.NewProc(pid)
	if err != nil {
		return Memory{}, err
	}
	s, err := proc.NewStatus()
	return Memory{int64(s.RssAnon + s.RssShmem + s.VmSwap), int64(s.VmRSS)}, err
}

// PeakAnonymous samples a process's anonymous memory while do runs.
func PeakAnonymous(pid int, do func() error) (peak int64, _ error) {
	// A process can touch some tens of MiB in this time, so a briefer peak may be missed.
	ticks := time.NewTicker(10 * time.Millisecond)
	defer ticks.Stop()
	done := make(chan error)
	go func() { done <- do() }()
	for {
		now, _ := MemoryOf(pid) // one that has just ended has none
		peak = max(peak, now.Anonymous)
		select {
		case <-ticks.C:
		case err := <-done:
			return peak, err
		}
	}
}

// Usage is what some processes have used.
type Usage struct {
	CPU   time.Duration // in user and kernel mode
	Reads int64         // system calls, on sockets as well as files
}

// UsageOf adds up what some workers have used since they started.
func UsageOf(workers ...*Worker) (sum Usage, _ error) {
	for _, w := range workers {
		// This is the id that clock_getcpuclockid gives. That clock counts nanoseconds, where /proc counts 10 ms.
		clock := ^int32(w.PID())<<3 | 2
		var cpu unix.Timespec
		proc, err := procfs.NewProc(w.PID())
		if err = cmp.Or(err, unix.ClockGettime(clock, &cpu)); err != nil {
			return sum, fmt.Errorf("a worker's usage: %w\n%s", err, w.Tail())
		}
		counts, err := proc.IO()
		if err != nil {
			return sum, err
		}
		sum.CPU += time.Duration(cpu.Nano())
		sum.Reads += int64(counts.SyscR)
	}
	return sum, nil
}

// Evict drops the cached snapshots from the page cache, except for the pages that a worker has mapped and touched.
func (r *Rig) Evict() error {
	paths, _ := filepath.Glob(filepath.Join(r.CacheDir, "*.index"))
	if len(paths) == 0 {
		return fmt.Errorf("no snapshot is in %s", r.CacheDir)
	}
	for _, path := range paths {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		if err := errors.Join(evict(file), file.Close()); err != nil {
			return fmt.Errorf("evicting %s: %w", path, err)
		}
	}
	return nil
}
