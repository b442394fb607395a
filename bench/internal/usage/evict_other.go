//go:build !linux

package usage

import (
	"errors"
	"os"
)

func evict(*os.File) error { return errors.ErrUnsupported }
