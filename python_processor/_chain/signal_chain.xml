<?xml version="1.0" encoding="UTF-8"?>
<SETTINGS>
  <INFO>
    <VERSION>1.0.1</VERSION>
    <PLUGIN_API_VERSION>10</PLUGIN_API_VERSION>
  </INFO>
  <SIGNALCHAIN>
    <!-- Setup keeps either the File Reader, or the board, the Merger and the second chain. -->
    <PROCESSOR name="File Reader" pluginName="File Reader" libraryName="" nodeId="100"
               insertionPoint="0" type="0" index="2" processorType="2">
      <PROCESSOR_PARAMETERS selected_file="" active_stream="0" start_time="00:00:00.000" end_time=""/>
    </PROCESSOR>
    <PROCESSOR name="Acquisition Board" pluginName="Acquisition Board" libraryName="Acquisition Board"
               nodeId="100" insertionPoint="0" type="4" index="0" processorType="2">
      <PROCESSOR_PARAMETERS/>
      <!-- The board's own defaults. It would load a missing attribute as 0. -->
      <EDITOR displayName="Acquisition Board" SampleRate="30000" LowCut="1.0" HighCut="7500.0"
              AUXsOn="0" ADCsOn="0" AudioOutputL="-1" AudioOutputR="-1" NoiseSlicer="0"
              TTLFastSettle="1" DAC_TTL="0" DAC_HPF="1" DSPOffset="1" DSPCutoffFreq="0.5" LEDs="1"
              ClockDivideRatio="1" Channel_Naming_Scheme="1"/>
    </PROCESSOR>
    <PROCESSOR name="Merger" pluginName="Merger" libraryName="" nodeId="104" insertionPoint="1"
               type="0" index="0" processorType="5">
      <PROCESSOR_PARAMETERS/>
      <CUSTOM_PARAMETERS>
        <MERGER NodeA="100" NodeB="105" activePath="0"/>
      </CUSTOM_PARAMETERS>
    </PROCESSOR>
    <PROCESSOR name="Python Processor" pluginName="Python Processor" libraryName="Python Processor"
               nodeId="101" insertionPoint="1" type="1" index="0" processorType="1">
      <!-- The GUI applies these in order, and the script needs the other two. -->
      <PROCESSOR_PARAMETERS current_stream="0" python_home="" script_path=""/>
    </PROCESSOR>
    <PROCESSOR name="LFP Viewer" pluginName="LFP Viewer" libraryName="LFP viewer" nodeId="102"
               insertionPoint="1" type="1" index="0" processorType="3">
      <PROCESSOR_PARAMETERS/>
      <EDITOR displayName="LFP Viewer" Type="LfpDisplayEditor">
        <TAB Active="1"/>
        <WINDOW Active="0"/>
        <VALUES SelectedLayout="1"/>
        <CUSTOM_PARAMETERS>
          <!-- Without these the viewer stays blank. P = 1 is 1950 µV on a headstage channel. -->
          <LFPDISPLAY0 Range="2000,2000,10.0" Timebase="5.0" Spread="40" colourScheme="1"
                       satWarning="1" channelSkip="1" triggerSource="1" EventButtonState="255"/>
        </CUSTOM_PARAMETERS>
      </EDITOR>
    </PROCESSOR>
    <PROCESSOR name="Record Node" pluginName="Record Node" libraryName="" nodeId="103"
               insertionPoint="1" type="0" index="3" processorType="8">
      <PROCESSOR_PARAMETERS directory="" engine="0" events="1" spikes="1"/>
    </PROCESSOR>
  </SIGNALCHAIN>
  <!-- A Python Processor with no stream crashes the GUI, so it always gets this one. -->
  <SIGNALCHAIN>
    <PROCESSOR name="File Reader" pluginName="File Reader" libraryName="" nodeId="105"
               insertionPoint="0" type="0" index="2" processorType="2">
      <PROCESSOR_PARAMETERS selected_file="" active_stream="0" start_time="00:00:00.000" end_time=""/>
      <EDITOR displayName="Placeholder"/>
    </PROCESSOR>
  </SIGNALCHAIN>
  <CONTROLPANEL isOpen="0" recordPath="" recordEngine="BINARY"/>
  <EDITORVIEWPORT selectedTab="0" scroll="0"/>
  <DATAVIEWPORT>
    <TABBEDCOMPONENT index="0" selectedTabNodeId="102">
      <TAB nodeId="1"/>
      <TAB nodeId="2"/>
      <TAB nodeId="102"/>
    </TABBEDCOMPONENT>
  </DATAVIEWPORT>
</SETTINGS>
