//go:build integration

package debezium

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
)

// A gap is a way in which events under the default replica identity leave a value untold.
type gap int

const (
	noGap gap = iota
	// kept is for a null that cannot be told from a value that did not change.
	kept
	// lost is for a value that only the row under the old key had.
	lost
)

// history makes statements, in which @ stands for the table. It knows the keys, and PostgreSQL alone the values.
type history struct {
	*rand.Rand
	// gaps has each row's key, and the columns that may differ under the default replica identity.
	gaps map[string]map[string]gap
}

// A step is one transaction.
type step struct{ about, sql string }

func columnNamed(name string) column {
	return columns[slices.IndexFunc(columns, func(c column) bool { return c.name == name })]
}

func (h *history) anyKey() string { return oneOf(slices.Sorted(maps.Keys(h.gaps))...)(h.Rand) }

// insert has a value in every column but those that isNull picks.
func (h *history) insert(key string, isNull func(column) bool) step {
	values := []string{"'" + key + "'"}
	for _, c := range columns {
		if isNull(c) {
			values = append(values, "NULL")
		} else {
			values = append(values, c.value(h.Rand))
		}
	}
	h.gaps[key] = map[string]gap{}
	return step{"insert " + key, fmt.Sprintf("INSERT INTO @ VALUES (%s);", strings.Join(values, ", "))}
}

func (h *history) sometimes(column) bool { return h.IntN(6) == 0 }

func (h *history) update(key string, c column) step {
	delete(h.gaps[key], c.name)
	return step{"update " + c.name + " of " + key, fmt.Sprintf("UPDATE @ SET %s = %s WHERE sku = '%s';", c.name, c.value(h.Rand), key)}
}

func (h *history) setNull(key string, c column) step {
	delete(h.gaps[key], c.name)
	if c.large == asNull {
		h.gaps[key][c.name] = kept
	}
	return step{"null " + c.name + " of " + key, fmt.Sprintf("UPDATE @ SET %s = NULL WHERE sku = '%s';", c.name, key)}
}

func (h *history) move(key, to string) step {
	delete(h.gaps, key)
	h.gaps[to] = map[string]gap{}
	for _, c := range columns {
		if c.large != never {
			h.gaps[to][c.name] = lost
		}
	}
	return step{"move " + key + " to " + to, fmt.Sprintf("UPDATE @ SET sku = '%s' WHERE sku = '%s';", to, key)}
}

func (h *history) delete(key string) step {
	delete(h.gaps, key)
	return step{"delete " + key, fmt.Sprintf("DELETE FROM @ WHERE sku = '%s';", key)}
}

const truncation = "TRUNCATE @;"

// truncate fills the table again at once, so that rows after it share its millisecond. One has the key of a row before.
func (h *history) truncate() step {
	again := h.anyKey()
	clear(h.gaps)
	return together(step{"truncate", truncation}, h.insert(again, h.sometimes), h.insert(uuid(h.Rand), h.sometimes))
}

func together(steps ...step) (all step) {
	for _, s := range steps {
		all = step{all.about + s.about + "; ", all.sql + s.sql}
	}
	return all
}

// fill is what the table has before Debezium takes its snapshot.
func (h *history) fill() (all step) {
	for range 6 {
		all = together(all, h.insert(uuid(h.Rand), h.sometimes))
	}
	return all
}

// steps yields each kind of change once, whatever the seed, and then n random transactions.
func (h *history) steps(n int) func(yield func(step) bool) {
	// The vector of late is its only large value, so no placeholder shows that its events are partial.
	whole, late, moved := uuid(h.Rand), uuid(h.Rand), uuid(h.Rand)
	price, meaning := columnNamed("price"), columnNamed(vectorColumn)
	makers := []func() step{
		func() step { return h.insert(whole, func(column) bool { return false }) },
		func() step { return h.update(whole, price) },
		func() step { return h.setNull(whole, columnNamed("colour")) },
		func() step { return h.setNull(whole, meaning) },
		func() step { return h.insert(late, func(c column) bool { return c.large != never }) },
		func() step { return h.update(late, meaning) },
		func() step { return h.move(late, moved) },
		func() step { return h.update(moved, price) },
		func() step { return h.delete(whole) },
		h.truncate,
	}
	makers = append(makers, slices.Repeat([]func() step{h.transaction}, n)...)
	return func(yield func(step) bool) {
		for _, next := range makers {
			if !yield(next()) {
				return
			}
		}
	}
}

func (h *history) transaction() (all step) {
	for range 1 + h.IntN(3) {
		all = together(all, h.change())
	}
	return all
}

func (h *history) change() step {
	c := columns[h.IntN(len(columns))]
	if h.IntN(6) == 0 {
		c = columnNamed(vectorColumn)
	}
	switch roll := h.IntN(100); {
	case len(h.gaps) < 3 || roll < 15:
		return h.insert(uuid(h.Rand), h.sometimes)
	case roll < 55:
		return h.update(h.anyKey(), c)
	case roll < 75:
		return h.setNull(h.anyKey(), c)
	case roll < 87:
		return h.move(h.anyKey(), uuid(h.Rand))
	case roll < 97:
		return h.delete(h.anyKey())
	}
	return h.truncate()
}
