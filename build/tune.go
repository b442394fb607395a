package build

import (
	"fmt"
	"os"
	"strconv"
	"strings"
)

var tuned = func() map[string]int {
	m := map[string]int{}
	for _, kv := range strings.Fields(os.Getenv("CAIRN_TUNE")) {
		k, v, _ := strings.Cut(kv, "=")
		m[k], _ = strconv.Atoi(v)
	}
	return m
}()

func tune(name string, usual int) int {
	if v, ok := tuned[name]; ok {
		return v
	}
	return usual
}

func debugf(format string, args ...any) {
	if len(tuned) > 0 {
		fmt.Fprintf(os.Stderr, format+"\n", args...)
	}
}
