package admit

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestTheQueueBoundsBytesAndDelay(t *testing.T) {
	const limit = 1024
	admitted := func(size int, apart time.Duration) (n int) {
		q := NewQueue(limit)
		for at := time.Now(); q.Admit(&Ticket{Account: q.NewAccount(), Bytes: size, Arrived: at}) == nil; at = at.Add(apart) {
			n++
		}
		return n
	}
	got := []int{admitted(1, 0), admitted(1<<20, 0), admitted(1, time.Second)}
	if want := []int{limit, stageBytes >> 20, standingLength}; !slices.Equal(got, want) {
		t.Errorf("admitted %v, want %v", got, want)
	}
}

func TestSharingKeepsTheBoundsAndLetsInTheSmallest(t *testing.T) {
	const limit, largest = 40, 2 << 20
	rng, q := rand.New(rand.NewPCG(1, 2)), NewQueue(limit)
	var accounts []*Account
	for range 100 {
		accounts = append(accounts, q.NewAccount())
	}
	var held []*Ticket
	interrupted := map[*Ticket]bool{}
	for range 5000 {
		a := accounts[rng.IntN(1+rng.IntN(len(accounts)))]
		busy, _ := a.Usage()
		ticket := &Ticket{Account: a, Bytes: 1 + rng.IntN(largest), Arrived: time.Now()}
		if q.Admit(ticket) != nil || q.Next() != ticket {
			t.Fatal("the queue is empty, and refuses")
		}
		if q.Park(ticket, Waiting, a, ticket.Bytes, func() { interrupted[ticket] = true }) == nil {
			held = append(held, ticket)
		} else if busy {
			q.Finish(ticket)
		} else {
			t.Fatal("a collection with no request is refused")
		}
		bytes := 0
		held = slices.DeleteFunc(held, func(ticket *Ticket) bool {
			over := interrupted[ticket] || rng.IntN(200) == 0
			if over {
				q.Finish(ticket)
			} else {
				bytes += ticket.Bytes
			}
			return over
		})
		if len(held) != q.Counts()[Waiting] || len(held) > 2*limit || bytes != q.total.bytes[Waiting] || bytes > 2*stageBytes+largest {
			t.Fatalf("%d requests of %d bytes wait, and the load is %v", len(held), bytes, q.total)
		}
	}
	if len(interrupted) == 0 {
		t.Error("no request took another's place")
	}
}
