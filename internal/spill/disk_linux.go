package spill

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

func reserveDisk(f *os.File, size int64) error {
	for {
		switch err := unix.Fallocate(int(f.Fd()), 0, 0, size); {
		case errors.Is(err, unix.EOPNOTSUPP):
			return writeZeros(f, size)
		case !errors.Is(err, unix.EINTR):
			return err
		}
	}
}
