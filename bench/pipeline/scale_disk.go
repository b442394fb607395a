package main

import (
	"fmt"
	"log/slog"
	"os"

	"github.com/cairn-search/cairn/bench/internal/usage"
)

// What the scale benchmark keeps on disk, as multiples of the floats' size. They are estimates for rows of
// some hundred dimensions: a run prints what its build really took.
const (
	logSize      = 1.02 // the floats, with ids and versions
	snapshotSize = 1.45 // the floats, a code of a byte for each, and the graph
	// Logs, and room for the file system to work in.
	spareBytes = 1 << 30
)

// peakDisk returns the most disk that a run takes, over the floats' size. That is at the end of the upload, with
// the log, the snapshot in the cache, and the snapshot in the store. Kafka's copy is gone before the build, and the
// build's own files, which are smaller than a snapshot, before the upload.
func peakDisk(dirStore bool) float64 {
	if dirStore {
		return logSize + 2*snapshotSize
	}
	// The S3 server copies an upload's parts into the object, and only then deletes them.
	return logSize + 3*snapshotSize
}

// chooseStore reports whether the store is to be a directory. It fails if the disk has no room for the rows.
func chooseStore(choice string, rows, dim int) (dirStore bool, _ error) {
	free, err := usage.FreeBytes(os.TempDir())
	if err != nil {
		return false, err
	}
	rowsThatFit := func(dirStore bool) int {
		return int(float64(max(0, free-spareBytes)) / peakDisk(dirStore) / float64(floatBytes(1, dim)))
	}
	switch choice {
	case "s3":
	case "dir":
		dirStore = true
	case "auto":
		dirStore = rows > rowsThatFit(false)
	default:
		return false, fmt.Errorf("-store is %q: use s3, dir or auto", choice)
	}
	need := gigabytes(int64(peakDisk(dirStore)*float64(floatBytes(rows, dim))) + spareBytes)
	if rows > rowsThatFit(dirStore) {
		return false, fmt.Errorf("%d rows need about %.1f GB in %s, which has %.1f GB free: %d rows would fit with -store dir, and %d with -store s3",
			rows, need, os.TempDir(), gigabytes(free), rowsThatFit(true), rowsThatFit(false))
	}
	slog.Info(fmt.Sprintf("the largest size needs about %.1f GB of the %.1f GB that are free", need, gigabytes(free)), "directory_store", dirStore)
	return dirStore, nil
}
