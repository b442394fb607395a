//go:build !linux

package ondisk

func adviseRandom(int) {}

// request does nothing on this system, so a query's reads wait for the disk in turn.
func request(_, _, _ int) {}

func readCached(int, []byte, int) (n int, supported bool) { return 0, false }
