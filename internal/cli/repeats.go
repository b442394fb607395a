package cli

import (
	"encoding/binary"
	"hash/maphash"
	"io"
	"os"
	"slices"
)

const (
	// Ids are kept as 64-bit hashes, and two of a billion have about a 3% chance of being taken for one.
	// This many are held in memory, and the rest in a temporary file.
	hashesHeld = 1 << 20
	// At the end, one bucket is in memory at a time.
	hashBuckets = 256
)

// repeats counts the ids that a load has sent before.
type repeats struct {
	limit   int // of hashes in memory
	seed    maphash.Seed
	total   int
	held    [hashBuckets][]uint64
	spilled [hashBuckets][]*io.SectionReader
	file    *os.File
	size    int64
	err     error
}

func newRepeats(limit int) *repeats { return &repeats{limit: limit, seed: maphash.MakeSeed()} }

func (r *repeats) add(id string) {
	if r.err != nil {
		return
	}
	hash := maphash.String(r.seed, id)
	r.held[hash%hashBuckets] = append(r.held[hash%hashBuckets], hash)
	r.total++
	if r.total%r.limit == 0 {
		r.err = r.spill()
	}
}

func (r *repeats) spill() (err error) {
	if r.file == nil {
		if r.file, err = os.CreateTemp("", "cairn-"); err != nil {
			return err
		}
		if err := os.Remove(r.file.Name()); err != nil {
			return err
		}
	}
	for i, hashes := range r.held {
		hashes = distinct(hashes)
		if err := binary.Write(r.file, binary.NativeEndian, hashes); err != nil {
			return err
		}
		size := int64(binary.Size(hashes))
		r.spilled[i] = append(r.spilled[i], io.NewSectionReader(r.file, r.size, size))
		r.held[i], r.size = hashes[:0], r.size+size
	}
	return nil
}

func distinct(hashes []uint64) []uint64 {
	slices.Sort(hashes)
	return slices.Compact(hashes)
}

// count ends the counting.
func (r *repeats) count() (int, error) {
	if r.file != nil {
		defer r.file.Close()
	}
	if r.err != nil {
		return 0, r.err
	}
	repeated := r.total
	for i, hashes := range r.held {
		for _, run := range r.spilled[i] {
			more := make([]uint64, run.Size()/8)
			if err := binary.Read(run, binary.NativeEndian, more); err != nil {
				return 0, err
			}
			hashes = append(hashes, more...)
		}
		repeated -= len(distinct(hashes))
	}
	return repeated, nil
}
