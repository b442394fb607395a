//go:build integration

package compat

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// A change is a break that was made on purpose.
type change struct {
	recording string // the end of its path, such as "flags.txt" for every release's
	broke     string // text in the guard's report
	step      string // text in CHANGELOG.md that tells users what to do
}

var deliberate = []change{
	{"29b40ab/flags.txt", "--audit-share: defaults to", "`--audit-share`"},
}

func (c change) explains(path, broken string) bool {
	return strings.HasSuffix(path, c.recording) && strings.Contains(broken, c.broke)
}

// unintended returns the breaks of a recording that no deliberate change explains.
func unintended(path string, breaks []string) []string {
	return slices.DeleteFunc(slices.Clone(breaks), func(broken string) bool {
		return slices.ContainsFunc(deliberate, func(c change) bool { return c.explains(path, broken) })
	})
}

// report fails for each unintended break, and for a listed change that breaks nothing.
func report(t *testing.T, path string, breaks []string) {
	t.Helper()
	for _, broken := range unintended(path, breaks) {
		t.Errorf("%s: %s", path, broken)
	}
	for _, c := range deliberate {
		if strings.HasSuffix(path, c.recording) && !slices.ContainsFunc(breaks, func(broken string) bool { return c.explains(path, broken) }) {
			t.Errorf("%s: %q is listed as a deliberate change, but still holds", path, c.broke)
		}
	}
}

func TestDeliberateChangesAreInTheChangelog(t *testing.T) {
	changelog := string(must.Get(os.ReadFile("../../CHANGELOG.md")))
	for _, c := range deliberate {
		if !strings.Contains(changelog, c.step) {
			t.Errorf("CHANGELOG.md has no step for %q: it lacks %q", c.broke, c.step)
		}
	}
}
