//go:build integration

package compat

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// facts describe an interface, in lines of the form "owner: claim". Each claim is small enough
// that an addition to the interface only adds lines.
//
// A claim that starts with "requires" works the other way round, because it binds the caller: it
// may go away, but an owner that was released may not gain one.
type facts []string

func (f *facts) add(owner, format string, args ...any) {
	*f = append(*f, owner+": "+fmt.Sprintf(format, args...))
}

// breaks lists the ways in which now fails someone who relies on f.
func (f facts) breaks(now facts) (found []string) {
	released := map[string]bool{}
	for _, fact := range f {
		owner, claim, _ := strings.Cut(fact, ": ")
		released[owner] = true
		if !strings.HasPrefix(claim, "requires ") && !slices.Contains(now, fact) {
			found = append(found, "no longer true: "+fact)
		}
	}
	for _, fact := range now {
		owner, claim, _ := strings.Cut(fact, ": ")
		if strings.HasPrefix(claim, "requires ") && released[owner] && !slices.Contains(f, fact) {
			found = append(found, "new demand: "+fact)
		}
	}
	return found
}

func (f facts) write(t *testing.T, path string) {
	writeRecording(t, path, strings.Join(slices.Compact(slices.Sorted(slices.Values(f))), "\n")+"\n")
}

func TestFactsAllowOnlyAdditions(t *testing.T) {
	released := facts{"put: takes id", "put: requires id", "put: takes k"}
	for name, c := range map[string]struct {
		now    facts
		breaks int
	}{
		"a new option":              {append(facts{"put: takes x"}, released...), 0},
		"a new owner with a demand": {append(facts{"count: requires x"}, released...), 0},
		"a demand that is dropped":  {facts{"put: takes id", "put: takes k"}, 0},
		"a removal":                 {released[:2], 1},
		"a new demand":              {append(facts{"put: requires k"}, released...), 1},
	} {
		if got := released.breaks(c.now); len(got) != c.breaks {
			t.Errorf("%s: got %q, want %d breaks", name, got, c.breaks)
		}
	}
}
