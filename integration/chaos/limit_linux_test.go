//go:build chaos

package chaos

import "golang.org/x/sys/unix"

// limitFileSize makes a process's writes fail past that size of file, until lift is called.
func limitFileSize(pid int, bytes uint64) (lift func() error, _ error) {
	var usual unix.Rlimit
	if err := unix.Prlimit(pid, unix.RLIMIT_FSIZE, nil, &usual); err != nil {
		return nil, err
	}
	lift = func() error { return unix.Prlimit(pid, unix.RLIMIT_FSIZE, &usual, nil) }
	return lift, unix.Prlimit(pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: usual.Max}, nil)
}
