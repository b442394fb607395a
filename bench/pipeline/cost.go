package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/cairn-search/cairn/bench/internal/usage"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

const (
	// A process can touch some tens of MiB of new memory in this time, so a briefer peak may be missed.
	sampleEvery = 10 * time.Millisecond
	// A stage that lasts is reported this often, to show that the command is alive.
	progressEvery = time.Minute
)

// progressLine is what cairn prints every few seconds when its stderr is not a terminal.
var progressLine = regexp.MustCompile(`^(.+) \(\d+%\)$`)

// cost is what one run of the cairn command took.
type cost struct {
	Seconds       float64 `json:"seconds"`
	CPUSeconds    float64 `json:"cpu_seconds"`
	PeakAnonymous int64   `json:"peak_anonymous_bytes"`
	PeakResident  int64   `json:"peak_resident_bytes"`
	// PeakDisk is the most that the disk's free space fell by, whichever process took it.
	PeakDisk int64   `json:"peak_disk_bytes"`
	Stages   []stage `json:"stages,omitempty"`
}

// stage is a run of progress lines with one label. Each line stands for the time since the one before,
// so a stage's ends are only known to within a line, and a short stage may be counted with the next.
type stage struct {
	Name          string  `json:"name"`
	Seconds       float64 `json:"seconds"`
	PeakAnonymous int64   `json:"peak_anonymous_bytes"`
}

func (c cost) String() string {
	return fmt.Sprintf("%7.1f s, %7.1f s of CPU; at the peak %7.1f MiB anonymous, %7.1f MiB resident, %6.0f MiB of disk",
		c.Seconds, c.CPUSeconds, mib(c.PeakAnonymous), mib(c.PeakResident), mib(c.PeakDisk))
}

func mib(bytes int64) float64 { return float64(bytes) / (1 << 20) }

// costOf runs the cairn command to its end, and watches it.
func (r *rig) costOf(ctx context.Context, args ...string) (cost, error) {
	syscall.Sync() // so that it does not wait for the disk behind what earlier steps wrote
	m := &meter{dir: r.stack.Dir}
	var err error
	if m.free, err = usage.FreeBytes(m.dir); err != nil {
		return cost{}, err
	}
	if _, err := usage.MemoryOf(os.Getpid()); err != nil {
		return cost{}, fmt.Errorf("measuring memory needs Linux: %w", err)
	}
	cmd := teststack.Command(ctx, r.env(), filepath.Join(r.bin, "cairn"), args...)
	stderr, err := cmd.StderrPipe()
	if err != nil {
		return cost{}, err
	}
	start := time.Now()
	if err := cmd.Start(); err != nil {
		return cost{}, err
	}
	m.watch(cmd.Process.Pid, stderr)
	if err := cmd.Wait(); err != nil {
		return cost{}, fmt.Errorf("cairn %q: %w\n%s", args, err, &m.output)
	}
	m.Seconds = time.Since(start).Seconds()
	m.CPUSeconds = (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds()
	return m.cost, nil
}

// meter adds up a running command's cost.
type meter struct {
	cost
	dir    string
	free   int64           // on dir's disk, at the start
	output strings.Builder // what the command printed besides its progress

	lastLine, lastShown time.Time
	peakSinceLine       int64
}

// watch samples a process until it closes its stderr.
func (m *meter) watch(pid int, stderr io.Reader) {
	lines := make(chan string)
	go func() {
		defer close(lines)
		for scanner := bufio.NewScanner(stderr); scanner.Scan(); {
			lines <- scanner.Text()
		}
	}()
	ticks := time.NewTicker(sampleEvery)
	defer ticks.Stop()
	m.lastLine = time.Now()
	for {
		m.sample(pid)
		select {
		case <-ticks.C:
		case line, open := <-lines:
			if !open {
				return
			}
			m.read(line)
		}
	}
}

func (m *meter) sample(pid int) {
	// The peak comes from here and not from wait4, which would count the memory of this process at the fork.
	memory, _ := usage.MemoryOf(pid) // one that has just ended has none
	m.PeakAnonymous = max(m.PeakAnonymous, memory.Anonymous)
	m.PeakResident = max(m.PeakResident, memory.PeakResident)
	m.peakSinceLine = max(m.peakSinceLine, memory.Anonymous)
	if free, err := usage.FreeBytes(m.dir); err == nil {
		m.PeakDisk = max(m.PeakDisk, m.free-free)
	}
}

func (m *meter) read(line string) {
	match := progressLine.FindStringSubmatch(line)
	if match == nil {
		fmt.Fprintln(&m.output, line)
		return
	}
	isNew := len(m.Stages) == 0 || m.Stages[len(m.Stages)-1].Name != match[1]
	if isNew {
		m.Stages = append(m.Stages, stage{Name: match[1]})
	}
	current := &m.Stages[len(m.Stages)-1]
	current.Seconds += time.Since(m.lastLine).Seconds()
	current.PeakAnonymous = max(current.PeakAnonymous, m.peakSinceLine)
	m.lastLine, m.peakSinceLine = time.Now(), 0
	if isNew || time.Since(m.lastShown) >= progressEvery {
		slog.Info(line, "peak_anonymous_mib", m.PeakAnonymous>>20, "peak_disk_mib", m.PeakDisk>>20)
		m.lastShown = time.Now()
	}
}
