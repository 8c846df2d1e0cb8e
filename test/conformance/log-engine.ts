import { createHash } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';

const PARTITIONS = 4;
const POLL_MS = 2;

/** What a broker would hold. */
export function createLog() {
  return { partitions: Array.from({ length: PARTITIONS }, () => []), groups: new Map(), letters: new Map() };
}

/** A correct durable engine over a log in this process: the one that the broken engines depart from. */
export function logEngine(log) {
  return {
    capabilities: { durable: true, replay: true, headers: true },
    connect: async () => {},
    status: () => ({ connected: true }),
    close: async () => {},
    async publish({ id, key, body, headers }) {
      const [hash] = createHash('sha1')
        .update(key ?? id)
        .digest();
      log.partitions[hash % PARTITIONS].push({ key, body, headers, timestamp: Date.now() });
    },
    subscribe: async (request, sink) => read(log, request, sink),
    deadLetters: {
      add: async (letter) => void log.letters.set(letter.id, letter),
      get: async (id) => log.letters.get(id),
      remove: async ({ id }) => void log.letters.delete(id),
      async *scan() {
        yield* log.letters.values();
      },
    },
  };
}

function startOf(records, startFrom) {
  if (startFrom === 'earliest') return 0;
  return records.filter(({ timestamp }) => startFrom === 'latest' || timestamp < startFrom).length;
}

function read(log, { group: name, startFrom }, sink) {
  const group = log.groups.get(name) ?? {
    offsets: log.partitions.map((records) => startOf(records, startFrom)),
    members: [],
    owned: new Set(),
  };
  if (name !== undefined) log.groups.set(name, group);
  let isOpen = true;
  group.members.push(sink);

  const follow = async (records, partition) => {
    const isMine = () => isOpen && group.members[partition % group.members.length] === sink;
    for (; isOpen; await delay(POLL_MS)) {
      if (!isMine() || group.owned.has(partition)) continue;
      group.owned.add(partition);
      const claim = sink.claim(() => (group.offsets[partition] = claim.progress));
      for (let next = group.offsets[partition]; isMine(); await delay(POLL_MS)) {
        while (next < records.length && claim.room > 0) claim.deliver(records[next], ++next);
      }
      await claim.release();
      claim.revoke();
      group.owned.delete(partition);
    }
  };
  const following = Promise.all(log.partitions.map(follow));

  return {
    status: () => ({ state: 'reading' }),
    async close() {
      isOpen = false;
      group.members.splice(group.members.indexOf(sink), 1);
      await following;
    },
  };
}
