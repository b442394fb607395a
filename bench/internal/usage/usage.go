// Package usage reads what a process takes of a Linux machine, from /proc. On other systems its
// functions return errors.
package usage

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// Memory is a process's memory, in bytes.
type Memory struct {
	// Anonymous is what no file on disk backs, so that the kernel cannot take it back: the heap, the
	// stacks and shared memory, whether resident or swapped.
	Anonymous int64 `json:"anonymous_bytes"`
	// Resident also counts the pages of mapped files, and PeakResident is the most that it has been.
	Resident     int64 `json:"resident_bytes"`
	PeakResident int64 `json:"peak_resident_bytes"`
}

// MemoryOf returns a process's memory now.
func MemoryOf(pid int) (Memory, error) {
	kib, err := counters(pid, "status")
	return Memory{
		Anonymous: (kib["RssAnon"] + kib["RssShmem"] + kib["VmSwap"]) << 10,
		Resident:  kib["VmRSS"] << 10, PeakResident: kib["VmHWM"] << 10,
	}, err
}

// Reads counts what a process has read since it started.
type Reads struct {
	// Calls and Bytes are of the read system calls, on sockets as well as on files.
	Calls, Bytes int64
	// DiskBytes were not in the page cache. They include those read ahead, and those read through mappings.
	DiskBytes int64
}

// ReadsOf returns a process's reads so far.
func ReadsOf(pid int) (Reads, error) {
	io, err := counters(pid, "io")
	return Reads{Calls: io["syscr"], Bytes: io["rchar"], DiskBytes: io["read_bytes"]}, err
}

// CPUOf returns the processor time that a process has used so far, in user and kernel mode.
func CPUOf(pid int) (time.Duration, error) {
	// The file gives times in these units on every architecture. Its fields are counted from the one
	// after the program's name, since that may have spaces.
	const tick, userField = 10 * time.Millisecond, 11
	text, err := os.ReadFile(path(pid, "stat"))
	if err != nil {
		return 0, err
	}
	fields := strings.Fields(string(text[strings.LastIndexByte(string(text), ')')+1:]))
	var user, kernel int64
	if _, err := fmt.Sscan(strings.Join(fields[min(userField, len(fields)):], " "), &user, &kernel); err != nil {
		return 0, fmt.Errorf("%s: %w", path(pid, "stat"), err)
	}
	return time.Duration(user+kernel) * tick, nil
}

// SocketsOf counts a process's open sockets.
func SocketsOf(pid int) (int, error) {
	files, err := os.ReadDir(path(pid, "fd"))
	sockets := 0
	for _, file := range files {
		target, _ := os.Readlink(filepath.Join(path(pid, "fd"), file.Name())) // it may have been closed since
		if strings.HasPrefix(target, "socket:") {
			sockets++
		}
	}
	return sockets, err
}

func path(pid int, name string) string { return filepath.Join("/proc", strconv.Itoa(pid), name) }

// counters reads the lines of the form "name: number" in one of a process's files.
func counters(pid int, name string) (map[string]int64, error) {
	text, err := os.ReadFile(path(pid, name))
	values := map[string]int64{}
	for line := range strings.Lines(string(text)) {
		key, rest, _ := strings.Cut(line, ":")
		number, _, _ := strings.Cut(strings.TrimSpace(rest), " ")
		if value, err := strconv.ParseInt(number, 10, 64); err == nil {
			values[key] = value
		}
	}
	return values, err
}
