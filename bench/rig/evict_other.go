//go:build !linux

package rig

import (
	"errors"
	"os"
)

func evict(*os.File) error { return errors.ErrUnsupported }
