package config

import (
	"github.com/KimMachineGun/automemlimit/memlimit"
)

// Memory says how much memory a program's work may take. Embed it with the tag `embed:""`.
type Memory struct {
	Limit Size `name:"memory" group:"Memory" placeholder:"SIZE" help:"Memory to stay within; the rest goes to the cache directory. The default is half of the machine's or container's."`
}

const (
	// The default is one part in memoryShare of what there is. The rest is for the page cache and other programs.
	memoryShare = 2
	// assumedMemory is for a system that does not say what it has.
	assumedMemory = 4 << 30
)

// Bytes returns the limit, or its default.
func (m Memory) Bytes() int64 {
	if m.Limit > 0 {
		return int64(m.Limit)
	}
	total, err := memlimit.FromSystem()
	if err != nil {
		total = assumedMemory
	}
	if container, err := memlimit.FromCgroup(); err == nil && container > 0 {
		total = min(total, container)
	}
	return int64(total / memoryShare)
}
