package spill

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

func TestArraysMatchPlainSlicesAndStayInTheBudget(t *testing.T) {
	for _, limit := range []int64{0, 3 * step, 64 * step} {
		dir, rng := t.TempDir(), rand.New(rand.NewPCG(1, uint64(limit)))
		a := Arena{Budget: NewBudget(limit, dir)}
		var got, want [4][]uint64
		for range 300 {
			i, n := rng.IntN(len(got)), rng.IntN(1<<rng.IntN(17))
			switch rng.IntN(8) {
			case 0:
				Free(&a, got[i])
				got[i], want[i] = Make[uint64](&a, n), make([]uint64, n)
			case 1:
				got[i], want[i] = GrowCold(&a, got[i], n)[:len(got[i])+n], append(want[i], make([]uint64, n)...)
			default:
				more := slices.Repeat([]uint64{rng.Uint64()}, n)
				got[i], want[i] = Append(&a, got[i], more...), append(want[i], more...)
			}
			if !slices.Equal(got[i], want[i]) || a.Pin().InMemory() > limit {
				t.Fatalf("limit %d: an array of %d differs, or %d bytes are in memory", limit, len(want[i]), a.Pin().InMemory())
			}
		}
		must.OK(t, a.Err())
		a.Close()
		if left := must.Get(os.ReadDir(dir)); len(left) > 0 || Room(a.Budget, 1<<30) != int(limit) {
			t.Errorf("limit %d: %d files are left, and room for %d bytes", limit, len(left), Room(a.Budget, 1<<30))
		}
	}
}

func TestAColdArrayLeavesMostOfTheBudget(t *testing.T) {
	const limit = 64 * step
	a := Arena{Budget: NewBudget(limit, t.TempDir())}
	defer a.Close()
	GrowCold(&a, []byte(nil), limit)
	if got := a.Pin().InMemory(); got != limit/coldShare {
		t.Errorf("%d bytes are in memory", got)
	}
}

func TestADroppedArrayLastsAsLongAsItsPin(t *testing.T) {
	a := Arena{Budget: NewBudget(step, t.TempDir())}
	s := Make[byte](&a, step)
	s[0] = 7
	pin := a.Pin()
	Drop(&a, s)
	runtime.GC()
	if s[0] != 7 || pin.InMemory() != step || Room(a.Budget, step) != 0 {
		t.Fatal("the array went while it was pinned")
	}
	must.Eventually(t, "the array to be unmapped", func() bool {
		runtime.GC()
		return Room(a.Budget, step) == step
	})
}

func TestAnArrayThatCannotSpillStillWorksAndSaysWhy(t *testing.T) {
	blocked := filepath.Join(t.TempDir(), "cache")
	must.OK(t, os.WriteFile(blocked, nil, 0o600))
	a := Arena{Budget: NewBudget(0, blocked)}
	defer a.Close()
	Make[byte](&a, step)[step-1] = 1
	if err := a.Retry(); err == nil || !strings.Contains(err.Error(), blocked) {
		t.Fatalf("got %v", err)
	}
	must.OK(t, os.Remove(blocked))
	must.OK(t, a.Retry())
}

func TestMakeAfterShowsTheFileAtAnyOffsetAndLength(t *testing.T) {
	page := os.Getpagesize()
	data := make([]byte, 4*page)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	path := filepath.Join(t.TempDir(), "file")
	must.OK(t, os.WriteFile(path, data, 0o600))
	f := must.Get(os.Open(path))
	defer f.Close()
	a := Arena{Budget: NewBudget(1<<30, path)} // which has room, and so needs no directory
	defer a.Close()
	for _, offset := range []int{0, 64, page, page + 64} {
		for _, length := range []int{1, page - 64, page, 2*page + 1} {
			got := must.Get(MakeAfter(&a, f, offset, length, length+3))
			copy(got[length:], "end")
			if !bytes.Equal(got, slices.Concat(data[offset:][:length], []byte("end"))) {
				t.Errorf("%d bytes from %d differ", length, offset)
			}
		}
	}
	must.OK(t, a.Err())
}
