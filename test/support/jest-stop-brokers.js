module.exports = async () => {
  await globalThis.brokers.stop();
  for (const reason of globalThis.brokers.missing) console.warn(`\nSome suites were skipped. ${reason}`);
};
