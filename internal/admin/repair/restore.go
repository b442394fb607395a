package repair

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cairn-search/cairn/index"
	"github.com/cairn-search/cairn/internal/admin/survey"
	"github.com/cairn-search/cairn/internal/collection/diskcache"
)

// planFiles puts back the parts' files that have a copy, and the models of the parts that have their first file.
// A survey lists a model after that file.
func (r *round) planFiles(files []survey.LostFile) {
	for _, f := range files {
		if f.Model != 0 {
			if !r.lost.Lacks(f.Source.Key) {
				r.planRestore(f, "the copy in its part", func(ctx context.Context, to io.Writer) error { return r.copyModel(ctx, f, to) })
			}
		} else if path, err := r.findCopy(f.Source); err == nil {
			r.planRestore(f, path, func(_ context.Context, to io.Writer) error { return copyChecked(f.Source, path, to) })
		} else {
			r.lost.Files, r.why[f.Key] = append(r.lost.Files, f), err.Error()
		}
	}
}

// planRestore uploads what write gives. Those are the bytes that the key always had, so it does not matter who else
// is doing the same.
func (r *round) planRestore(f survey.LostFile, from string, write func(context.Context, io.Writer) error) {
	r.add(actionRestore, f.Key, fmt.Sprintf("restore %s from %s", f.Key, from), func(ctx context.Context) error {
		// The upload is from a file of our own, since a worker may delete or replace the one that was checked.
		local, err := r.Build.Cache.NewPartial()
		if err != nil {
			return err
		}
		defer local.Discard()
		if err := write(ctx, local); err != nil {
			return err
		}
		return r.Store.Upload(ctx, f.Key, local.Name())
	})
}

func (r *round) findCopy(o diskcache.Object) (path string, _ error) {
	why := fmt.Sprintf("no directory named by --from has a sound %s, as a worker's --cache-dir may", o.Name)
	for _, dir := range r.Copies {
		path := filepath.Join(dir, o.Name)
		if err := copyChecked(o, path, io.Discard); err == nil {
			return path, nil
		} else if !errors.Is(err, fs.ErrNotExist) {
			why += fmt.Sprintf(" (%v)", err)
		}
	}
	return "", errors.New(why)
}

func copyChecked(o diskcache.Object, path string, to io.Writer) error {
	from, err := os.Open(path)
	if err != nil {
		return err
	}
	defer from.Close()
	if err = o.CheckCopy(io.TeeReader(from, to)); errors.Is(err, diskcache.ErrWrongFile) {
		return fmt.Errorf("%s does not match the catalog's checksum", path)
	}
	return err
}

func (r *round) copyModel(ctx context.Context, f survey.LostFile, to io.Writer) (err error) {
	file, release, err := r.Build.Cache.Open(ctx, r.Store, f.Source)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, release()) }()
	whole, err := index.Join(file)
	if err != nil {
		return err
	}
	defer whole.Close()
	if whole.Model() == nil || whole.Model().ID() != f.Model {
		return diskcache.ErrWrongFile
	}
	data, err := whole.Model().MarshalBinary()
	if err == nil {
		_, err = to.Write(data)
	}
	return err
}
