import { EventBusError } from '../errors.js';
import type { Feed } from '../feed/feed.js';
import { quote } from '../logger.js';
import type { SubscriberSpec } from '../subscribers/subscriber.js';
import type { EngineLink } from './engine-link.js';
import type { BusRuntime } from './runtime.js';

/** Names the groups under which progress is kept, and notices when a name seems to have changed. */
export class Groups {
  private readonly existing = new Map<EngineLink, Promise<string[]>>();

  constructor(private readonly bus: BusRuntime) {}

  /** Undefined means that the subscriber reads everything on this engine and keeps no progress. */
  nameFor({ name, kind, options, tenant }: SubscriberSpec, link: EngineLink): string | undefined {
    if (!link.isDurable || options.broadcast) return undefined;
    // A tenant's subscription skips the other tenants' events, so it cannot share progress with them.
    if (options.group !== undefined)
      return tenant === undefined ? options.group : `${options.group}@${tenant}`;
    if (kind !== 'worker') return undefined;
    const prefix = this.prefixOn(link);
    if (prefix === undefined) {
      throw new EventBusError(
        'INVALID_OPTION',
        `${quote(name)} needs a group name that stays the same from one deployment to the next on engine ${quote(link.name)}. ` +
          "Set the module's service option (EVENTBUS_SERVICE), or the worker's group.",
      );
    }
    return `${prefix}.${name}`;
  }

  async warnIfRenamed({ link, group, subscriber }: Feed): Promise<void> {
    const prefix = this.prefixOn(link);
    if (group === undefined || prefix === undefined || !link.engine?.groups) return;
    // Asked once, before any of this start's groups exist. A broker that will not tell only costs the warning.
    if (!this.existing.has(link))
      this.existing.set(
        link,
        link.engine.groups().catch(() => []),
      );
    const existing = await this.existing.get(link)!;
    if (existing.includes(group) || !group.startsWith(`${prefix}.`)) return;
    const claimed = this.bus.registry.all().flatMap(({ feeds }) => feeds.map((feed) => feed.group));
    const orphans = existing.filter((each) => each.startsWith(`${prefix}.`) && !claimed.includes(each));
    if (orphans.length === 0) return;
    this.bus.log.warn(
      `${quote(subscriber.name)} starts the new group ${quote(group)}, while no worker claims ${orphans.map(quote).join(', ')}. ` +
        'If it was renamed, set its group to the old name, or that backlog is skipped.',
    );
  }

  private prefixOn(link: EngineLink): string | undefined {
    return link.engine?.groupPrefix ?? this.bus.settings.service;
  }
}
