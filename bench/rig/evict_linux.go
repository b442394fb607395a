package rig

import (
	"os"

	"golang.org/x/sys/unix"
)

func evict(file *os.File) error {
	// Pages that have yet to be written would stay.
	if err := file.Sync(); err != nil {
		return err
	}
	return unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)
}
