package usage

import (
	"errors"
	"fmt"
	"os"
	"syscall"
)

// FreeBytes returns the room that is left on the disk that holds dir.
func FreeBytes(dir string) (int64, error) {
	var disk syscall.Statfs_t
	if err := syscall.Statfs(dir, &disk); err != nil {
		return 0, fmt.Errorf("free space in %s: %w", dir, err)
	}
	return int64(disk.Bavail * uint64(disk.Bsize)), nil
}

// Evict drops files from the page cache, but for the pages that some process has mapped and touched.
func Evict(paths []string) error {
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
