package section

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
)

var testFormat = Format{Name: "sample", Magic: "CAIRNTST", Version: 1}

func sample(t *testing.T, f Format) []byte {
	t.Helper()
	var buf bytes.Buffer
	w := f.NewWriter(&buf)
	w.Add("numbers", Bytes([]uint32{1, 2, 3}))
	w.Add("empty", nil)
	w.BeginSkippable("extra")
	w.Append([]byte("ab"))
	w.Append([]byte("c"))
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return buf.Bytes()
}

func open(data []byte, names ...string) (*File, error) {
	f, err := testFormat.Parse(data, func(name string) bool { return slices.Contains(names, name) })
	if err != nil {
		return nil, err
	}
	return f, f.Verify()
}

func TestRoundTrip(t *testing.T) {
	f, err := open(sample(t, testFormat), "numbers", "empty")
	if err != nil {
		t.Fatal(err)
	}
	if got := View[uint32](f.Section("numbers")); !slices.Equal(got, []uint32{1, 2, 3}) {
		t.Errorf("numbers = %v", got)
	}
	if got, err := f.Get("extra"); string(got) != "abc" || err != nil {
		t.Errorf("extra = %q, %v", got, err)
	}
}

func TestEveryDamagedByteAndCutIsNoticed(t *testing.T) {
	good := sample(t, testFormat)
	for i := range good {
		bad := bytes.Clone(good)
		bad[i] ^= 0x10
		if _, err := open(bad, "numbers", "empty"); err == nil {
			t.Errorf("a change to byte %d went unnoticed", i)
		}
		if _, err := open(good[:i], "numbers", "empty"); !errors.Is(err, ErrCorrupt) {
			t.Errorf("cut at %d: %v", i, err)
		}
	}
}

func TestNewerFilesAreRefusedByName(t *testing.T) {
	newer := testFormat
	newer.Version = 2
	if _, err := open(sample(t, newer), "numbers", "empty"); !errors.Is(err, ErrNewer) || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("newer version: %v", err)
	}
	if _, err := open(sample(t, testFormat), "numbers"); !errors.Is(err, ErrNewer) || !strings.Contains(err.Error(), `"empty"`) {
		t.Errorf("unknown section: %v", err)
	}
}
