import type { Cluster } from '../client/cluster.js';
import type { Coordinator, Generation, Joined } from '../client/coordinator.js';
import type { TopicPartition } from '../client/partitions.js';
import { assign } from './assignor.js';

/** A member's topics, each with the number of partitions that it has seen. */
export type Subscription = readonly (readonly [topic: string, partitions: number])[];

export interface Membership extends Generation {
  readonly partitions: readonly TopicPartition[];
}

const VERSION = 0;
const MAX_PARTITIONS = 1_000_000;

/**
 * Takes part in one rebalance. The partition counts travel with the subscription: a change in them
 * then makes the broker start a rebalance, and the leader knows of partitions that it has not seen yet.
 */
export async function joinGroup(
  cluster: Cluster,
  coordinator: Coordinator,
  subscription: Subscription,
): Promise<Membership> {
  const { MemberMetadata, MemberAssignment } = cluster.kafkajs;
  const topics = subscription.map(([topic]) => topic);
  const userData = Buffer.from(JSON.stringify({ v: 1, partitions: subscription.map(([, count]) => count) }));
  const joined = await coordinator.join(MemberMetadata.encode({ version: VERSION, topics, userData }));
  const assignments = joined.leaderId === joined.memberId ? await lead(cluster, joined) : [];
  const { assignment = {} } = MemberAssignment.decode(await coordinator.sync(joined, assignments)) ?? {};
  const partitions = Object.entries(assignment)
    // A leader that runs kafkajs deals out its own topics to everyone.
    .filter(([topic]) => topics.includes(topic))
    .flatMap(([topic, numbers]) => numbers.map((partition) => ({ topic, partition })));
  return { memberId: joined.memberId, generationId: joined.generationId, partitions };
}

async function lead(
  cluster: Cluster,
  joined: Joined,
): Promise<{ memberId: string; memberAssignment: Buffer }[]> {
  const { MemberMetadata, MemberAssignment } = cluster.kafkajs;
  const members = joined.members.map(({ memberId, memberMetadata }) => ({
    memberId,
    ...MemberMetadata.decode(memberMetadata)!,
  }));
  cluster.track(members.flatMap(({ topics }) => topics));
  await cluster.refresh();
  const counts = new Map<string, number>();
  for (const { topics, userData } of members) {
    const reported = countsIn(userData);
    topics.forEach((topic, index) => {
      counts.set(
        topic,
        Math.max(counts.get(topic) ?? cluster.partitionsOf(topic).length, reported[index] ?? 0),
      );
    });
  }
  return Array.from(assign(members, counts), ([memberId, assignment]) => ({
    memberId,
    memberAssignment: MemberAssignment.encode({ version: VERSION, assignment }),
  }));
}

/** Another client's member has data of its own there, or none. */
function countsIn(userData: Buffer | null): number[] {
  try {
    const { partitions } = JSON.parse(String(userData)) as { partitions: number[] };
    return partitions.every((count) => Number.isInteger(count) && count <= MAX_PARTITIONS) ? partitions : [];
  } catch {
    return [];
  }
}
