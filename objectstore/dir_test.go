package objectstore_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gofrs/flock"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/objectstore"
)

func openDir(t *testing.T, path string) objectstore.Store {
	s, err := objectstore.Open(path, objectstore.Config{})
	must.OK(t, err)
	return s
}

func TestDirectoryConforms(t *testing.T) {
	conform(t, func(t *testing.T) objectstore.Store { return openDir(t, filepath.Join(t.TempDir(), "not", "yet")) })
}

// The test binary is also the child process, when these are set.
const childDir, childJob = "OBJECTSTORE_TEST_DIR", "OBJECTSTORE_TEST_JOB"

func TestMain(m *testing.M) {
	if dir := os.Getenv(childDir); dir == "" {
		m.Run()
	} else if err := runChild(dir, os.Getenv(childJob)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

const rounds = 25

func runChild(dir, job string) error {
	ctx := context.Background()
	s, err := objectstore.Open(dir, objectstore.Config{})
	for i := 0; err == nil && (i < rounds || job == "endless"); i++ {
		if err = s.Create(ctx, "claims/"+strconv.Itoa(i), []byte(job)); err == nil {
			fmt.Println(i)
		}
		if err == nil || errors.Is(err, objectstore.ErrExists) {
			err = increment(ctx, s, "counter")
		}
	}
	return err
}

func startChild(t *testing.T, dir, job string) (*exec.Cmd, *strings.Builder) {
	cmd, out := exec.CommandContext(t.Context(), os.Args[0]), new(strings.Builder)
	cmd.Env = append(os.Environ(), childDir+"="+dir, childJob+"="+job)
	cmd.Stdout, cmd.Stderr = out, os.Stderr
	must.OK(t, cmd.Start())
	return cmd, out
}

func TestDirectoryIsSafeBetweenProcesses(t *testing.T) {
	dir := t.TempDir()
	s := openDir(t, dir)
	must.OK(t, s.Create(t.Context(), "counter", nil))
	var cmds [4]*exec.Cmd
	var outs [4]*strings.Builder
	for i := range cmds {
		cmds[i], outs[i] = startChild(t, dir, strconv.Itoa(i))
	}
	wins := 0
	for i, cmd := range cmds {
		must.OK(t, cmd.Wait())
		for claim := range strings.FieldsSeq(outs[i].String()) {
			wantObject(t, s, "claims/"+claim, []byte(strconv.Itoa(i)))
			wins++
		}
	}
	if wins != rounds {
		t.Errorf("%d keys had %d winners", rounds, wins)
	}
	wantObject(t, s, "counter", counter(len(cmds)*rounds))
}

func TestDirectoryOutlivesKilledWriters(t *testing.T) {
	dir := t.TempDir()
	s := openDir(t, dir)
	must.OK(t, s.Create(t.Context(), "counter", nil))
	for kill := int64(1); kill <= 5; kill++ {
		start, err := s.Stat(t.Context(), "counter")
		must.OK(t, err)
		cmd, _ := startChild(t, dir, "endless")
		for now, deadline := start, time.Now().Add(time.Minute); now.Size < start.Size+kill; time.Sleep(time.Millisecond) {
			now, err = s.Stat(t.Context(), "counter")
			if err != nil || time.Now().After(deadline) {
				t.Fatalf("the child made no progress: %v", err)
			}
		}
		must.OK(t, cmd.Process.Kill())
		must.Say(t, cmd.Wait(), "killed")
		must.OK(t, increment(t.Context(), s, "counter"))
	}
	claims, err := keys(t.Context(), s, "claims/", "")
	must.OK(t, err)
	for _, key := range claims {
		wantObject(t, s, key, []byte("endless"))
	}
}

func TestDirectoryGivesUpOnAHeldLock(t *testing.T) {
	dir := t.TempDir()
	s := openDir(t, dir)
	must.OK(t, s.Create(t.Context(), "k", nil))
	lock := flock.New(filepath.Join(dir, ".lock"))
	must.OK(t, lock.Lock())
	defer lock.Close()

	etag := wantObject(t, s, "k", nil)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	must.Be(t, s.Swap(ctx, "k", []byte("new"), etag), context.DeadlineExceeded)
	wantObject(t, s, "k", nil)
}

func TestDirectoryLeavesNoLitter(t *testing.T) {
	dir := t.TempDir()
	s := openDir(t, dir)
	must.OK(t, s.Create(t.Context(), "a/b/c", nil))
	abandoned, active := filepath.Join(dir, ".tmp", "abandoned"), filepath.Join(dir, ".tmp", "active")
	must.OK(t, errors.Join(os.WriteFile(abandoned, nil, 0o600), os.WriteFile(active, nil, 0o600)))
	must.OK(t, os.Chtimes(abandoned, time.Time{}, time.Now().Add(-2*time.Hour)))
	must.OK(t, s.Upload(t.Context(), "a/part", tempFile(t, nil)))
	wantKeys(t, s, "", "", "a/b/c", "a/part")
	must.OK(t, errors.Join(s.Delete(t.Context(), "a/b/c"), s.Delete(t.Context(), "a/part")))

	if left, _ := filepath.Glob(filepath.Join(dir, "*", "*")); len(left) != 1 || left[0] != active {
		t.Errorf("left %q, want only the active temporary file", left)
	}
	_, err := os.Stat(filepath.Join(dir, "a"))
	must.Be(t, err, os.ErrNotExist)
}

func TestDirectoryRefusesAKeyThatIsAlsoAFolder(t *testing.T) {
	s := openDir(t, t.TempDir())
	must.OK(t, s.Create(t.Context(), "a/b", nil))
	must.Say(t, s.Create(t.Context(), "a", nil), "folder")
	must.Say(t, s.Create(t.Context(), "a/b/c", nil), "not a directory")
}
