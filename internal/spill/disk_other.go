//go:build !linux

package spill

import "os"

func reserveDisk(f *os.File, size int64) error { return writeZeros(f, size) }
