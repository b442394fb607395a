//go:build !linux

package index_test

import "testing"

// evict does nothing on this system, whose reads take the same path whether or not they wait.
func evict(*testing.T, ...string) {}
