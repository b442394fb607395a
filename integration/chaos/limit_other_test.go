//go:build chaos && !linux

package chaos

import "errors"

func limitFileSize(int, uint64) (lift func() error, _ error) {
	return nil, errors.New("only Linux can limit the files of a running process")
}
