package objectstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/cespare/xxhash/v2"
)

// dir keeps each object in the file that its key names. Its own files start
// with a dot, which no key can.
type dir struct{ root string }

func openDir(path string) (backend, error) {
	root, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if fi, err := os.Stat(root); err == nil && !fi.IsDir() {
		return nil, fmt.Errorf("%s is not a directory", root)
	}
	return dir{root}, nil
}

func (d dir) path(key string) string { return filepath.Join(d.root, filepath.FromSlash(key)) }

func absent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

// open returns an object's file and size. Files are replaced and never
// modified, so the size holds for as long as the file is open.
func (d dir) open(key string) (*os.File, int64, error) {
	f, err := os.Open(d.path(key))
	if absent(err) {
		return nil, 0, ErrNotFound
	} else if err != nil {
		return nil, 0, err
	}
	fi, err := f.Stat()
	if err == nil && fi.IsDir() {
		err = ErrNotFound
	}
	if err != nil {
		_ = f.Close()
		return nil, 0, err
	}
	return f, fi.Size(), nil
}

func (d dir) get(_ context.Context, key, _ string) ([]byte, string, error) {
	f, size, err := d.open(key)
	if err != nil {
		return nil, "", err
	}
	defer f.Close()
	data := make([]byte, size)
	if _, err := io.ReadFull(f, data); err != nil {
		return nil, "", err
	}
	return data, fmt.Sprintf("%016x-%x", xxhash.Sum64(data), size), nil
}

func (d dir) getRange(_ context.Context, key string, offset, length int64) (io.ReadCloser, error) {
	f, size, err := d.open(key)
	if err != nil {
		return nil, err
	}
	offset = min(offset, size)
	return readCloser{io.NewSectionReader(f, offset, min(length, size-offset)), f}, nil
}

type readCloser struct {
	io.Reader
	io.Closer
}

func (d dir) stat(key string) (fs.FileInfo, error) {
	fi, err := os.Stat(d.path(key))
	if absent(err) || (err == nil && fi.IsDir()) {
		return nil, ErrNotFound
	}
	return fi, err
}

func (d dir) size(_ context.Context, key string) (int64, error) {
	fi, err := d.stat(key)
	if err != nil {
		return 0, err
	}
	return fi.Size(), nil
}

func (d dir) list(ctx context.Context, prefix, startAfter string, yield func(Info) bool) error {
	// The keys and folders still to visit, with the next one last.
	pending, err := d.children(prefix[:strings.LastIndexByte(prefix, '/')+1], prefix, startAfter)
	for err == nil && len(pending) > 0 && ctx.Err() == nil {
		key := pending[len(pending)-1]
		pending = pending[:len(pending)-1]
		if strings.HasSuffix(key, "/") {
			var below []string
			below, err = d.children(key, prefix, startAfter)
			pending = append(pending, below...)
			continue
		}
		switch fi, err := d.stat(key); {
		case errors.Is(err, ErrNotFound): // deleted meanwhile
		case err != nil || !yield(Info{Key: key, Size: fi.Size(), Tag: fileTag(fi)}):
			return err
		}
	}
	return err
}

// coarsestTick is the longest step of any file system's times, which is FAT's.
const coarsestTick = 2 * time.Second

// fileTag tells a file from those that had its name before, by when it was
// written. Where times are whole seconds, a file that was written just now may
// yet be replaced by one with the same time, so it has no tag.
func fileTag(fi fs.FileInfo) string {
	written := fi.ModTime()
	if written.Nanosecond() == 0 && time.Since(written).Abs() <= coarsestTick {
		return ""
	}
	return fmt.Sprintf("%x-%x", written.UnixNano(), fi.Size())
}

// children returns the entries of folder that are or may hold wanted keys, in falling order.
// Folders end in a slash, which also sorts them where their keys belong.
func (d dir) children(folder, prefix, after string) ([]string, error) {
	entries, err := os.ReadDir(d.path(folder))
	if err != nil && !absent(err) {
		return nil, err
	}
	var keys []string
	for _, e := range entries {
		key := folder + e.Name()
		if e.IsDir() {
			key += "/"
		}
		wanted := key > after || (e.IsDir() && strings.HasPrefix(after, key))
		if wanted && strings.HasPrefix(key, prefix) && checkName(e.Name()) == nil {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	slices.Reverse(keys)
	return keys, nil
}

func (d dir) create(ctx context.Context, key string, data []byte) error {
	// Unlike a rename, a link fails if the name is taken.
	err := d.write(ctx, key, bytes.NewReader(data), os.Link)
	if errors.Is(err, fs.ErrExist) {
		if _, statErr := os.Stat(d.path(key) + "/."); statErr != nil {
			return ErrExists
		}
		return errors.New("the key is a folder of other keys")
	}
	return err
}

func (d dir) swap(ctx context.Context, key string, data []byte, etag string) error {
	return d.write(ctx, key, bytes.NewReader(data), func(temp, path string) error {
		return d.locked(ctx, func() error {
			_, current, err := d.get(ctx, key, "")
			if errors.Is(err, ErrNotFound) || (err == nil && current != etag) {
				return ErrChanged
			} else if err != nil {
				return err
			}
			return os.Rename(temp, path)
		})
	})
}

func (d dir) upload(ctx context.Context, key, path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	d.sweep()
	return d.write(ctx, key, f, os.Rename)
}

func (d dir) delete(ctx context.Context, key string) error {
	if _, err := d.stat(key); errors.Is(err, ErrNotFound) {
		return nil
	}
	path := d.path(key)
	// The lock keeps a Swap that has compared from bringing the object back.
	if err := d.locked(ctx, func() error { return os.Remove(path) }); err != nil && !absent(err) {
		return err
	}
	folder := filepath.Dir(path)
	for folder != d.root && syscall.Rmdir(folder) == nil {
		folder = filepath.Dir(folder)
	}
	return syncFolder(folder)
}
