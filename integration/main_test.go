//go:build integration

package integration

import (
	"fmt"
	"os"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// stack is shared by all tests. Each uses its own topics and store prefix, and
// one that restarts a server does not call t.Parallel.
var stack *teststack.Stack

func TestMain(m *testing.M) {
	var err error
	if stack, err = teststack.Start(teststack.Options{}); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer stack.Close()
	m.Run()
}
