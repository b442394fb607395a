//go:build integration

package compat

import (
	"fmt"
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

var deliberate = slices.Concat(
	[]change{
		{"29b40ab/flags.txt", "--audit-share: defaults to", "`--audit-share`"},
		{"29b40ab/flags.txt", "create --partitions: defaults to", "`--partitions 4`"},
		{"b53052c/flags.txt", "create --partitions: defaults to", "`--partitions 4`"},
	},
	// These messages were rejects, and now take effect: a null vector, an update with a placeholder, and a truncation.
	replies("29b40ab", "`--null-vector keep`", 269, 270, 273, 275),
	replies("29b40ab", "`__debezium_unavailable_value`", 293),
	replies("29b40ab", "`skipped.operations`", 295, 297, 299, 301, 303, 305, 309, 310, 311),
)

// replies returns a change to each of these lines of a release's conversation.
func replies(release, step string, lines ...int) (changes []change) {
	for _, line := range lines {
		changes = append(changes, change{release + "/conversation.jsonl", fmt.Sprintf("line %d: ", line), step})
	}
	return changes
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
